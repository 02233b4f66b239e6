import { RESERVED_LIVE } from '../../base/limits.js';
import type { Key, Packed } from '../../codec/entry.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { GroupHost } from '../host.js';
import type { Answer, Batch } from './calls.js';
import { rowsOf, type WriteSet } from './write-set.js';

type Session = readonly [number: number, answers: Answer[], leftMs?: number];

const TABLE = `${RESERVED_LIVE}receipts`;
/** A session outlasts its caller's patience by this much. */
const SPARE_MS = 60_000;

/**
 * Raft's client sessions: by caller, the answers to its last batch that changed something, for when it sends that
 * again. They have no deadline, which a wrong clock could bring forward. The leader removes them.
 */
export class Sessions {
  readonly #host: GroupHost;
  readonly #decoder = new ValueDecoder();
  /** When this leader last wrote each, or else first saw it, by the monotonic clock. */
  #writtenAt = new Map<Key, number>();
  #sweptAt = -Infinity;

  constructor(host: GroupHost) {
    this.#host = host;
  }

  /** Nothing unless that batch, or a later one, was decided already. */
  recall(writes: WriteSet, caller: string, { number }: Batch): Answer[] | undefined {
    const row = writes.read(TABLE, caller)?.value;
    const [last, answers] = row ? this.#decode(row) : [0, []];
    return number > last ? undefined : number === last ? answers : [];
  }

  keep(writes: WriteSet, caller: string, { number, leftMs }: Batch, answers: Answer[]): void {
    writes.write(TABLE, caller, this.#host.encoder.encode([number, answers, leftMs], TABLE), 0);
    this.#writtenAt.set(caller, this.#host.runtime.monotonic());
  }

  sweep(writes: WriteSet): void {
    const now = this.#host.runtime.monotonic();
    if (now - this.#sweptAt < SPARE_MS / 4) return;
    const before = this.#writtenAt;
    this.#sweptAt = now;
    this.#writtenAt = new Map();
    for (const [caller, row] of rowsOf(this.#host.replica, TABLE)) {
      const at = before.get(caller) ?? now;
      const isOrphan = !this.#host.mesh && caller !== this.#host.run.toString(36);
      const isOver = now - at > SPARE_MS && now - at > SPARE_MS + (this.#decode(row)[2] ?? 0);
      if ((isOver || isOrphan) && !writes.isFull) writes.write(TABLE, caller, undefined, 0);
      else this.#writtenAt.set(caller, at);
    }
  }

  #decode(row: Packed): Session {
    return this.#decoder.mutable(row) as Session;
  }
}
