import { EPOCH } from './scheduler.js';

/** The record of what was written to one table, which the nodes are checked against. */
export class Ledger {
  /** By key. */
  writes = new Map();
  /** Each `clear()` and `drop()`. */
  clears = [];

  constructor(world, name, keys) {
    this.world = world;
    this.name = name;
    this.keys = keys;
    for (const key of keys) this.writes.set(key, []);
  }

  /** Records what `run` has just written. Its stamp is the one thing taken from the node, and is checked here. */
  record(run, fields, stamp = run.engine.replica.lastStamp) {
    const { world } = this;
    const { origin } = run.engine.replica;
    const at = world.scheduler.now;
    const write = { deadline: 0, stamp, origin, at, offMs: run.now() - EPOCH - at, id: ++world.lastId, ...fields };
    write.text = `#${write.id} (${write.kind} of ${this.name}[${write.key ?? '*'}] on ${run.host.name})`;
    world.trace?.(`${write.text} ${JSON.stringify({ ...write, text: undefined, extends: write.extends?.id })}`);
    for (const earlier of [...(this.writes.get(write.key) ?? []), ...this.clears]) {
      if (earlier.stamp < stamp) continue;
      if (run.knows.shown.has(earlier)) world.fail(`${write.text} ranks below ${earlier.text}, which it had seen`);
      if (world.plan.clocks === 'right' && earlier.at < write.at)
        world.fail(`${write.text} ranks below the earlier ${earlier.text}`);
    }
    (this.writes.get(write.key) ?? this.clears).push(write);
    run.writes.push(write);
    run.learn('holds', write);
    run.learn('shown', write);
    world.trueTime.wrote(run, this, write);
    return write;
  }

  /** Whether some node may have let go of it by now, with nothing in its place. */
  forgettable(write) {
    const { plan, scheduler, latestWall } = this.world;
    if (write.kind !== 'delete') return write.deadline !== 0 && write.deadline <= latestWall;
    return plan.capped || scheduler.now - write.at >= plan.settings.tombstoneMs;
  }

  /** A time to live that ends during the run, or none. */
  ttl() {
    const { random, plan } = this.world;
    return plan.expires && random.chance(0.5) ? { ttlMs: 1 + random.below(random.pick([2000, 20_000, 200_000])) } : {};
  }

  deadlineOf(run, { ttlMs }) {
    return ttlMs ? run.now() + ttlMs : 0;
  }

  fail(run, key, what) {
    const store = [...run.engine.replica.stores()].find(({ head }) => head.name === this.name);
    this.world.trace?.(JSON.stringify({ ...store?.marks, entries: store?.entriesOf(key) }).replaceAll(/ {9,}/g, ''));
    this.world.fail(`${this.name}[${key}] on ${run.host.name} ${what}`);
  }

  /** Whether a run that starts from the disk of one that showed `before` may show `view`. */
  reloaded(_run, before, view) {
    return view.state === before.state;
  }

  /** Whether two nodes that show this may be left so. */
  agree(one, other) {
    return one === other;
  }
}
