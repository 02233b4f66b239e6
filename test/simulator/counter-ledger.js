import { Ledger } from './ledger.js';

/** Each add to a counter is another power of two, so a total says exactly which adds it counts. */
const MOST_ADDS = 30;

export class CounterLedger extends Ledger {
  open(run) {
    return run.catalog.counters(this.name);
  }

  act(run, key) {
    const counters = this.open(run);
    const adds = this.writes.get(key).filter(({ kind }) => kind === 'add').length;
    const total = counters.get(key);
    if (this.world.random.chance(0.2) && run.engine.ready) {
      if (counters.delete(key)) this.record(run, { kind: 'delete', key, saw: total });
    } else if (adds < MOST_ADDS) {
      const bit = 2 ** adds;
      const options = key === this.keys[0] ? {} : this.ttl();
      if (counters.add(key, bit, options) !== total + bit) this.fail(run, key, 'returned a wrong total');
      // An add joins a window that another may have opened, so it can end as early as any of them.
      const ends = [this.deadlineOf(run, options), ...this.writes.get(key).map(({ deadline }) => deadline)];
      const deadline = Math.min(...ends.map((end) => end || Infinity));
      this.record(run, { kind: 'add', key, bit, deadline: deadline === Infinity ? 0 : deadline });
    }
  }

  check(run, key) {
    const counters = this.open(run);
    const total = counters.get(key);
    const writes = this.writes.get(key);
    const deletes = writes.filter(({ kind }) => kind === 'delete');
    let rest = total;
    for (const add of writes) {
      if (add.kind !== 'add') continue;
      const counted = (total & add.bit) !== 0;
      const deleted = deletes.filter(({ saw }) => (saw & add.bit) !== 0);
      if (counted) {
        rest -= add.bit;
        run.learn('holds', add);
        const held = deleted.find((one) => run.knows.holds.has(one));
        if (held && !writes.some((one) => this.forgettable(one)))
          this.fail(run, key, `counts ${add.text} after ${held.text}`);
      } else if (run.knows.holds.has(add) && deleted.length === 0 && !this.forgettable(add)) {
        this.fail(run, key, `lost ${add.text}`);
      }
    }
    if (rest !== 0) this.fail(run, key, `is ${total}, which no set of its adds comes to`);
    return { state: `${total} until ${counters.expiresAt(key)}` };
  }
}
