/** New writes go to the latest keys only, so that older ones keep whatever became of them until the check. */
const OPEN_KEYS = 4000;
/** Two writes to a key are this far apart, so that the one clock of this host orders them. */
const APART_MS = 3;
/** While a clock is wrong, its node knows the time only to within half a round trip. */
const APART_IN_DOUBT_MS = 1000;

/** What was asked of the nodes and what they acknowledged, kept outside them. A row's value is its write's id. */
export class Ledger {
  counts = { writes: 0, deletes: 0, flushed: 0, adds: 0, flushedAdds: 0 };
  /** Until when writes are kept further apart. */
  doubtUntil = 0;
  /** By key. */
  #rows = [];
  /** The run that made each write. */
  #runs = new Map();
  #random;
  #tombstoneMs;
  #nodes;

  constructor(random, { tombstoneMs, nodes }) {
    this.#random = random;
    this.#tombstoneMs = tombstoneMs;
    this.#nodes = nodes;
  }

  /** Writes for one node to make, and with them one add to the counter. Their keys are taken until `made`. */
  plan(size, now) {
    const writes = [];
    while (writes.length < size) {
      let key = this.#rows.length - 1 - this.#random.below(OPEN_KEYS);
      const fresh =
        !(this.#rows[key]?.freeAt + (now < this.doubtUntil ? APART_IN_DOUBT_MS : 0) <= now) || this.#random.chance(0.3);
      if (fresh) key = this.#rows.push({ writes: [] }) - 1;
      const deletes = !fresh && this.#random.chance(0.5);
      const write = { id: ++this.counts.writes, key, deletes, at: now, flushed: false, syncedAt: Infinity };
      this.#rows[key].writes.push(write);
      this.#rows[key].freeAt = Infinity;
      this.counts.deletes += Number(deletes);
      writes.push(write);
    }
    this.counts.adds++;
    return { writes, flushed: false };
  }

  /** That run has made them, or has died and never will. */
  made({ writes }, now, run) {
    for (const { key, id } of writes) {
      this.#rows[key].freeAt = now + APART_MS;
      this.#runs.set(id, run);
    }
  }

  /** Keeps writes further apart while `work` runs, and until those that it covered are that old. */
  async inDoubt(work) {
    this.doubtUntil = Infinity;
    await work();
    this.doubtUntil = performance.now() + 2 * APART_IN_DOUBT_MS;
  }

  /** A flush that came after the batch resolved. One copy does not count, since any one disk may be lost. */
  acknowledged(batch, copies, now) {
    if (copies < 2) return;
    for (const write of batch.writes) {
      write.flushed = true;
      if (copies === this.#nodes) write.syncedAt = Math.min(write.syncedAt, now);
    }
    if (batch.flushed) return;
    batch.flushed = true;
    this.counts.flushed += batch.writes.length;
    this.counts.flushedAdds++;
  }

  /** Judges what a node holds: `rows` maps keys to ids, and `total` is its counter. */
  check({ rows, total }) {
    const found = { lost: [], revived: [], invented: [], outlived: 0, outranked: 0 };
    for (const [key, id] of rows) {
      if (!this.#rows[key]?.writes.some((write) => write.id === id && !write.deletes)) found.invented.push({ key, id });
    }
    for (const [key, { writes }] of this.#rows.entries()) {
      const id = rows.get(key);
      const last = writes.findLastIndex(({ flushed }) => flushed);
      const since = writes.slice(last);
      const held = writes.find((write) => write.id === id);
      if (last < 0 || since.includes(held)) continue;
      const deletes = since.filter((write) => write.deletes);
      if (!held && deletes.length > 0) continue;
      // A run that ends before its first link keeps the ranks of its clock.
      const winners = held ? [held] : writes.filter((write) => write.deletes);
      if (winners.some((write) => this.#runs.get(write.id)?.endsAheadAlone)) found.outranked++;
      // A write that was not yet synced loses to a later delete only while the tombstone lasts.
      else if (held && deletes.some(({ at }) => held.syncedAt >= at + this.#tombstoneMs)) found.outlived++;
      else (held && since[0].deletes ? found.revived : found.lost).push({ key, id, writes });
    }
    const { adds, flushedAdds } = this.counts;
    if (total < flushedAdds) found.lost.push({ counter: total, flushedAdds });
    if (total > adds) found.invented.push({ counter: total, adds });
    return found;
  }
}
