import { malformed } from '../base/error.js';
import type { Steps } from '../base/runtime.js';
import type { Entry, TableHead } from '../codec/entry.js';
import { isEphemeral } from '../codec/lifetime.js';
import type { Message } from '../codec/messages.js';
import { RecordWriter, readRecords } from '../codec/records.js';
import type { Replica } from '../replica/replica.js';
import type { Store } from '../replica/store.js';
import { VersionVector } from '../replica/version-vector.js';
import { Buckets } from './buckets.js';
import type { PeerLink } from './peer.js';

export type SyncRequest = Message<'pull' | 'compare' | 'list' | 'resend'>;

const NOTHING = Buffer.alloc(0);
/** A long scan that finds nothing still sends a chunk this often, to show that it goes on. */
const MAX_SILENT_STEPS = 256;

/** Answers one peer's requests to catch up: each with any number of chunks, as fast as the link takes them, then an end. */
export class Serving {
  readonly #replica: Replica;
  readonly #link: PeerLink;
  readonly #out = new RecordWriter();
  #steps: Steps<Buffer> | undefined;
  #blocked = false;
  #silentSteps = 0;
  #toldClearedWith: Buffer | undefined;
  /** What has come ahead of the next pull. */
  #theirs = new VersionVector();
  /** What the last `compare` found. */
  #compared: { store: Store | undefined; buckets: Buckets; differing: Buffer } | undefined;

  constructor(replica: Replica, link: PeerLink) {
    this.#replica = replica;
    this.#link = link;
  }

  get isBusy(): boolean {
    return this.#steps !== undefined;
  }

  pullPart(records: Buffer): void {
    VersionVector.decode(records, this.#theirs);
  }

  answer(request: SyncRequest): void {
    if (this.#steps) throw malformed('a request came before the last was answered');
    if (request.kind === 'pull') this.#steps = this.#send(VersionVector.decode(request.seen, this.#theirs));
    else if (request.kind === 'compare') this.#steps = this.#compare(request);
    else if (request.kind === 'list') this.#steps = this.#judge(request.records);
    else this.#steps = this.#resend(request);
    this.#step();
  }

  drained(): void {
    if (!this.#blocked) return;
    this.#blocked = false;
    this.#replica.runtime.defer(() => this.#step());
  }

  stop(): void {
    this.#steps?.return(NOTHING);
    this.#steps = undefined;
  }

  #step(): void {
    if (!this.#steps) return;
    this.#blocked = this.#link.backlog('sync') > 0;
    if (this.#blocked) return;
    try {
      const step = this.#steps.next();
      if (this.#out.length > 0 || ++this.#silentSteps === MAX_SILENT_STEPS) {
        this.#silentSteps = 0;
        this.#link.send('sync', { kind: 'chunk', records: this.#out.lend() });
      }
      if (step.done) {
        this.#steps = undefined;
        this.#link.send('sync', { kind: 'end', result: step.value });
      } else {
        this.#replica.runtime.defer(() => this.#step());
      }
    } catch (error) {
      this.#link.fail(error);
    }
  }

  /** Ends with `seen` as it stood before the scan, and the marks as they stand after it. */
  *#send(theirs: VersionVector): Steps<Buffer> {
    const replica = this.#replica;
    const out = this.#out;
    this.#theirs = new VersionVector();
    const seen = new VersionVector(replica.seen);
    const above = Math.min(theirs.lacksAbove(seen), theirs.lacksAbove(replica.ahead));
    this.#tellCleared();
    for (const { head, marks } of replica.tables()) {
      if (marks.floor > 0) out.marks(head, marks);
      if (out.full) yield;
    }
    for (const store of above === Infinity ? [] : replica.stores()) yield* store.writeTo(above, theirs, out);
    const result = new RecordWriter();
    for (const { head, marks } of replica.tables()) {
      result.marks(head, marks);
      if (this.#sendsPart(result)) yield;
    }
    for (const [origin, stamp] of seen) {
      if (stamp > theirs.get(origin)) result.seen(origin, stamp);
      if (this.#sendsPart(result)) yield;
    }
    this.#tellCleared();
    return result.take();
  }

  #sendsPart(result: RecordWriter): boolean {
    if (!result.full || this.#link.isOld) return false;
    this.#link.send('sync', { kind: 'endPart', records: result.take() });
    return true;
  }

  #tellCleared(): void {
    const seen = this.#replica.clearedWith;
    if (seen && seen !== this.#toldClearedWith) this.#link.send('sync', { kind: 'cleared', seen });
    this.#toldClearedWith = seen;
  }

  *#compare({ type, name, salt, digests }: Message<'compare'>): Steps<Buffer> {
    const store = this.#replica.find(type, name);
    const buckets = Buckets.behind(digests, salt);
    const differing = Buckets.differences(digests, yield* buckets.digests(store));
    this.#compared = { store, buckets, differing };
    return differing;
  }

  /** Each entry is judged in one step, by `seen` and the table as they both stand then. */
  *#judge(records: Buffer): Steps<Buffer> {
    const listed: [TableHead, Entry][] = [];
    readRecords(records, { entry: (head, entry) => listed.push([head, entry]) });
    for (const [head, entry] of listed) {
      const { key, stamp, origin, deadline } = entry;
      const store = this.#replica.find(head.type, head.name);
      if (!store || !this.#replica.seen.covers(entry)) continue;
      if (store.entriesOf(key).some((held) => held.stamp === stamp && held.origin === origin)) continue;
      const rivals = store.rivals(entry);
      const mayHaveEnded = isEphemeral(deadline) || (deadline !== 0 && deadline <= store.marks.swept);
      if (rivals.length === 0 && mayHaveEnded) continue; // lacking it proves nothing
      for (const rival of rivals) {
        this.#out.entry(store.head, rival);
        if (this.#out.full) yield;
      }
      this.#out.drop(store.head, key, stamp, origin);
    }
    return NOTHING;
  }

  /** The rows that the peer may have swept too early. */
  *#resend({ now, swept }: Message<'resend'>): Steps<Buffer> {
    if (!this.#compared) throw malformed('a resend came before any compare');
    const { store, buckets, differing } = this.#compared;
    if (!store) return NOTHING;
    yield* store.scan(0, true, (entry) => {
      const doubtful = entry.deadline !== 0 && entry.deadline <= swept && store.lasts(entry, now);
      if (doubtful && differing[buckets.of(entry)]) this.#out.entry(store.head, entry);
      return this.#out.full;
    });
    return NOTHING;
  }
}
