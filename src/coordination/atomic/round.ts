import type { Entry, Key, Packed } from '../../codec/entry.js';
import type { NodeHost } from '../../node/host.js';
import { CALL_BYTES, FULL_BYTES, rowId } from './calls.js';
import type { Effect } from './record.js';

/** The tables as they will be once the calls of one round have taken effect. */
export class Round {
  /** Counts every write, where a row that is written again keeps only its last. */
  writes = 0;
  /** Of the calls, their effects and their answers. */
  bytes = 0;
  readonly #host: NodeHost;
  readonly #effects = new Map<string, Effect>();

  constructor(host: NodeHost) {
    this.#host = host;
  }

  get effects(): Effect[] {
    return [...this.#effects.values()];
  }

  get isFull(): boolean {
    return this.bytes >= FULL_BYTES;
  }

  /** A row that can be read. */
  read(table: string, key: Key): Entry | undefined {
    const entry = this.#entry(table, key);
    const isLive = entry?.value !== undefined && (entry.deadline === 0 || entry.deadline > this.#host.runtime.now());
    return isLive ? entry : undefined;
  }

  write(table: string, key: Key, value: Packed | undefined, deadline: number): Entry {
    const { rankedRows } = this.#host;
    const before = this.#entry(table, key);
    if (!before) rankedRows.checkRoom(table, this.#effects.size + 1);
    const entry = rankedRows.draft(key, value, deadline, before?.rankStamp ?? 0);
    this.#effects.set(rowId(table, key), { table, entry });
    this.writes++;
    this.bytes += CALL_BYTES + 3 * String(key).length + (value?.length ?? 0);
    return entry;
  }

  #entry(table: string, key: Key): Entry | undefined {
    return this.#effects.get(rowId(table, key))?.entry ?? this.#host.rankedRows.entry(table, key);
  }
}
