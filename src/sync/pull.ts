import { malformed } from '../base/error.js';
import type { Marks } from '../codec/entry.js';
import { type RecordSink, RecordWriter, readRecords } from '../codec/records.js';
import type { Replica } from '../replica/replica.js';
import type { Store } from '../replica/store.js';
import { VersionVector } from '../replica/version-vector.js';
import { Buckets } from './buckets.js';
import type { Peer } from './peer.js';
import type { SyncRequest } from './serving.js';

/** Yields a request and is resumed with its result, or yields nothing to let the event loop turn. */
type Dialogue = Generator<SyncRequest | undefined, void, Buffer>;

const MOVING_BEATS = 3;

/** One catch-up from one peer: take its entries, reconcile the tables that need it, and only then adopt its `seen`. */
export class Pull {
  readonly peer: Peer;
  /** The peer's `seen`, from the end of its entries on. */
  readonly pending = new VersionVector();
  /** This node is not known to lack anything. It only compares. */
  readonly isAudit: boolean;
  /** Heartbeats since a byte of it last moved. */
  #idleBeats = 0;
  #moved = 0;
  readonly #replica: Replica;
  readonly #dialogue: Dialogue;
  readonly #done: () => void;
  readonly #defer: (run: () => void) => void;
  #awaiting: SyncRequest['kind'] | undefined;
  /** What has come ahead of the end of the entries. */
  readonly #endParts: Buffer[] = [];
  #stopped = false;

  constructor(replica: Replica, peer: Peer, audit: boolean, done: () => void, defer = replica.runtime.defer) {
    this.#defer = defer;
    this.#replica = replica;
    this.peer = peer;
    this.isAudit = audit && !peer.wantsPull;
    this.#done = done;
    this.#dialogue = this.#catchUp(audit);
  }

  get isMoving(): boolean {
    return this.#idleBeats <= MOVING_BEATS;
  }

  start(): void {
    this.#resume();
  }

  /** Called once each heartbeat. Returns for how many it has stood still. */
  beat(): number {
    const moved = this.peer.link.moved('sync');
    this.#idleBeats = moved === this.#moved && this.#awaiting ? this.#idleBeats + 1 : 0;
    this.#moved = moved;
    return this.#idleBeats;
  }

  stop(): void {
    this.#stopped = true;
    this.#dialogue.return();
  }

  chunk(records: Buffer): void {
    if (!this.#awaiting) throw malformed('a chunk answers no request');
    readRecords(records, this.#sink());
  }

  endPart(records: Buffer): void {
    if (this.#awaiting !== 'pull') throw malformed('a part of an end answers no request');
    this.#endParts.push(Buffer.from(records));
  }

  end(result: Buffer): void {
    if (!this.#awaiting) throw malformed('an end answers no request');
    this.#resume(result);
  }

  #resume(result?: Buffer): void {
    if (this.#stopped) return;
    try {
      const step = this.#dialogue.next(result as Buffer);
      this.#awaiting = step.value?.kind;
      if (step.done) this.#done();
      else if (step.value) this.peer.link.send('sync', step.value);
      else this.#defer(() => this.#resume());
    } catch (error) {
      this.peer.link.fail(error);
    }
  }

  #sink(): Partial<RecordSink> {
    const replica = this.#replica;
    if (this.#awaiting === 'resend') {
      return {
        entry: (head, entry) => {
          if (replica.admit(head, entry)) replica.store(head).counts.repairs++;
        },
      };
    }
    return {
      entry: (head, entry) => {
        // A tombstone that beats a listed row is kept though it was seen before, or a resend would bring the row back.
        const { merges, evicts } = replica.types[head.type];
        const buries = this.#awaiting === 'list' && !merges && !evicts && entry.value === undefined;
        if (!buries) replica.apply(head, entry);
        else if (replica.admit(head, entry)) replica.store(head).counts.repairs++;
      },
      raw: (head, raw) => replica.applyRaw(head, raw),
      marks: (head, marks) => replica.isSettled(head, marks) || replica.applyFloor(head, marks, this.peer.clearedWith),
      drop: (head, key, stamp, origin) => {
        const store = replica.store(head);
        store.raiseMarks(stamp, 0);
        if (store.drop(key, stamp, origin)) store.counts.repairs++;
      },
    };
  }

  *#catchUp(audit: boolean): Dialogue {
    const replica = this.#replica;
    const tables: [Store, Readonly<Marks>][] = [];
    const { link } = this.peer;
    const parts = link.isOld ? [replica.seen.encode()] : replica.seen.encodeParts();
    for (const records of parts.slice(0, -1)) link.send('sync', { kind: 'pullPart', records });
    const end = yield { kind: 'pull', seen: parts.at(-1) as Buffer };
    for (const records of [...this.#endParts.splice(0), end]) {
      readRecords(records, {
        marks: (head, marks) =>
          replica.isSettled(head, marks) ||
          tables.push([replica.applyFloor(head, marks, this.peer.clearedWith), marks]),
        seen: (origin, stamp) => this.pending.raise(origin, stamp),
      });
      if (records !== end) yield undefined;
    }

    const lacksAbove = replica.seen.lacksAbove(this.pending);
    for (const [store, { forgotten }] of tables) {
      const mayHaveMissedDelete = lacksAbove < forgotten;
      if (mayHaveMissedDelete || (!store.type.evicts && (audit || store.inDoubt))) yield* this.#reconcile(store);
    }
    for (const [store, { forgotten, swept }] of tables) if (lacksAbove < forgotten) store.raiseMarks(forgotten, swept);
    for (const [origin, stamp] of this.pending) replica.advance(origin, stamp);
    if (!link.isOld) link.send('sync', { kind: 'pulled' });
  }

  *#reconcile(store: Store): Dialogue {
    const { runtime, settings } = this.#replica;
    const { type, name } = store.head;
    // A merging row can outlive entries that this node swept before the one that extended it arrived.
    const doubts = !store.type.evicts && (store.inDoubt || (store.type.merges && store.marks.swept > 0));
    if (store.rows.size === 0 && !doubts) return;

    const buckets = new Buckets(store.rows.size / settings.bucketRows, runtime.randomId());
    const digests = yield* buckets.digests(store) as Generator<undefined, Buffer, unknown>;
    const differing = yield { kind: 'compare', type, name, salt: buckets.salt, digests };
    if (differing.length !== buckets.count) throw malformed('a comparison is of a wrong length');
    if (!differing.includes(1)) return;

    const out = new RecordWriter();
    const listing = store.scan(0, true, (entry) => {
      if (differing[buckets.of(entry)]) out.entry(store.head, { ...entry, value: undefined, note: undefined });
      return out.full;
    });
    for (const _ of listing) yield out.full ? { kind: 'list', records: out.take() } : undefined;
    if (out.length > 0) yield { kind: 'list', records: out.take() };
    if (doubts) yield { kind: 'resend', now: Math.max(0, runtime.now()), swept: store.marks.swept };
  }
}
