/**
 * What the promises say that one run must reflect, kept by the simulator and not by the node. Facts are kept in the
 * order in which they were learned, so that a disk can be credited with those up to some moment.
 */
export class Knowledge {
  /** Writes that it made, showed, acknowledged or caught up with. */
  holds = new Set();
  /** Writes that it showed. */
  shown = new Set();
  /** Writes that it had synced, and then saw deleted or overwritten. */
  buried = new Set();
  /** The same, in a cache that may have evicted them instead. */
  evicted = new Set();
  /** The furthest that its wall clock has been. */
  latestWall = 0;
  facts = [];

  learn(kind, write, at) {
    if (this[kind].has(write)) return;
    this[kind].add(write);
    this.facts.push({ kind, write, at });
  }

  countBefore(time) {
    return this.facts.findLastIndex(({ at }) => at < time) + 1;
  }

  /** The first `count` facts, for a later run. */
  first(count) {
    const kept = new Knowledge();
    for (const { kind, write } of this.facts.slice(0, count)) kept.learn(kind, write, -Infinity);
    kept.latestWall = this.latestWall;
    return kept;
  }
}
