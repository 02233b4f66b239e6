import { RESERVED } from '../base/limits.js';
import type { Entry, Key } from '../codec/entry.js';
import { headOf } from '../codec/entry.js';
import { readRecords } from '../codec/records.js';
import { plainEntry } from '../replica/last-write-store.js';
import type { TableOptions } from '../tables/table/options.js';
import { Table } from '../tables/table/table.js';
import type { Engine } from './engine.js';

/** A node's origin, and the stamp of its last write at some moment. */
export type Progress = readonly [origin: number, stamp: number];

/** Plain tables by name, for a writer that says how its writes rank: a late one then still loses to what came after. */
export class RankedRows {
  readonly #engine: Engine;

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  get progress(): Progress {
    return [this.#engine.replica.origin, this.#engine.replica.lastStamp];
  }

  /** Whether this node has every write up to there. */
  covers([origin, stamp]: Progress): boolean {
    return this.#engine.replica.seen.get(origin) >= stamp;
  }

  /** `undefined` unless it is a table of this node. */
  optionsOf(table: unknown): TableOptions | undefined {
    return table instanceof Table ? table.optionsOn(this.#engine) : undefined;
  }

  /** What is held of the key. It may be a tombstone, or past its deadline. */
  entry(table: string, key: Key): Entry | undefined {
    return this.#engine.replica.find('table', table)?.entriesOf(key)[0];
  }

  /** Whether a later write of the entry's key may have left no trace here. */
  mayBeOutdated(table: string, { key, rankStamp }: Entry): boolean {
    return !this.entry(table, key) && (this.#engine.replica.find('table', table)?.marks.forgotten ?? 0) >= rankStamp;
  }

  checkRoom(table: string, rows: number): void {
    this.#engine.replica.find('table', table)?.checkRoom(rows);
  }

  /** An entry that outranks all that this node has seen so far. It is not written. */
  draft(key: Key, value: Entry['value'], deadline: number, base: number): Entry {
    const { clock, origin } = this.#engine.replica;
    return plainEntry(key, value, deadline, clock.next(), origin, base);
  }

  /** Writes the entry anew, with the rank that it has, and returns it as written. */
  write(table: string, { key, value, deadline, base, rankStamp, rankOrigin }: Entry): Entry {
    const { replica } = this.#engine;
    const store = replica.store(headOf(table));
    const stamp = replica.clock.next();
    const entry = plainEntry(key, value, deadline, stamp, replica.origin, base, rankStamp, rankOrigin);
    replica.offer(store, entry);
    return entry;
  }

  /** Like `catchUp`, with one node alone. It never fails, and gives false if the link ended first. */
  async catchUpWith(name: string): Promise<boolean> {
    const engine = this.#engine;
    const link = engine.mesh?.roster.find(name);
    if (!link) return name === engine.name;
    const probe = engine.replicator.probe();
    const isOver = (): boolean => engine.stopped || !link.open || probe.waitingFor.every((peer) => peer.link !== link);
    await new Promise((resolve, reject) => engine.conditions.watch(() => isOver() || undefined, resolve, reject));
    engine.replicator.abandon(probe);
    return link.open && !engine.stopped;
  }

  /** Takes in writes of a peer ahead of its broadcast. */
  receive(records: Buffer): void {
    const { replica } = this.#engine;
    this.#engine.checkOpen();
    readRecords(records, { entry: (head, entry) => replica.apply(head, entry) });
  }

  /** Lets the writes so far wait a millisecond for others to go with. */
  linger(): void {
    this.#engine.replicator.broadcast.linger();
  }

  /** Sends the writes so far, without waiting for the end of the turn. */
  send(): void {
    this.#engine.sendWrites();
  }
}

/** Asks a node whether it still holds what its earlier runs acknowledged. With `true`, it first catches up to that. */
export const WITNESS_TOPIC = `${RESERVED}witness`;

/**
 * A node that restarted without a disk has forgotten its acknowledgements, until it has caught up with an arbiter of
 * atomic calls. Every node answers, since one with no `Atomic` acknowledges too.
 */
export function answerArbiters({ channels, replica }: Engine, rows: RankedRows): void {
  let remembers = replica.seen.size > 0;
  channels.handle(WITNESS_TOPIC, async (catchUp, { from }) => {
    if (catchUp === true && !remembers && (await rows.catchUpWith(from))) remembers = true;
    return remembers;
  });
}
