import { RecordWriter, readRecords } from '../../dist/codec/records.js';
import { capture, readDump, writeDump } from '../../dist/disk/dump-file.js';
import { Restorer } from '../../dist/tables/restorer.js';
import { Disk } from './disk.js';
import { Ledger } from './ledger.js';

/** Above 0 if `one` wins. A touch ranks as the write that it extends, and a clear below every write of its stamp. */
function order(one, other) {
  const [first, second] = [one.extends ?? one, other.extends ?? other];
  const tie = ({ kind, origin }) => (kind === 'clear' ? 0 : origin);
  return first.stamp - second.stamp || tie(first) - tie(second) || one.stamp - other.stamp || one.origin - other.origin;
}

/** A plain table, where the write that ranks highest wins. */
export class RowLedger extends Ledger {
  type = 'table';
  #dumps = [];
  /** For a write, those that beat it after every running node had synced it. They need no tombstone, and no audit. */
  #burials = new Map();

  open(run) {
    return run.catalog.table(this.name);
  }

  store(run) {
    return run.engine.replica.find(this.type, this.name);
  }

  act(run, key) {
    const { random, plan } = this.world;
    const table = this.open(run);
    const roll = random.below(100);
    const options = this.ttl();
    const deadline = this.deadlineOf(run, options);
    if (roll < 3 && plan.clears) {
      if (random.chance(0.5)) table.clear();
      else run.engine.replica.clear(this.store(run), true);
      this.record(run, { kind: 'clear' });
    } else if (roll < 9 && plan.restores && table.dump) {
      if (this.#dumps.length === 0 || random.chance(0.3)) this.#dump(run);
      else this.#restore(run, random.pick(this.#dumps), random.pick(['keep', 'overwrite', 'replace']));
    } else if (roll < 40) {
      const over = this.#shown(run, key)?.id;
      table.delete(key);
      this.record(run, { kind: 'delete', key, over });
    } else if (roll < 60 && options.ttlMs && table.touch && run.engine.ready) {
      const shown = this.#shown(run, key);
      if (table.touch(key, options.ttlMs) !== (shown !== undefined)) this.fail(run, key, 'was touched wrongly');
      if (shown)
        this.record(run, { kind: 'touch', key, value: shown.value, deadline, extends: shown.extends ?? shown });
    } else {
      const value = `${this.world.lastId + 1}`.padEnd(plan.bulky && random.chance(0.2) ? 35_000 : 0);
      table.set(key, value, options);
      const write = this.record(run, { kind: 'set', key, value, deadline, ttlMs: options.ttlMs });
      if (this.#shown(run, key) !== write) this.fail(run, key, `does not show its own ${write.text}`);
    }
  }

  record(run, fields, stamp) {
    const write = super.record(run, fields, stamp);
    const running = this.world.runs.filter(({ alive }) => alive);
    for (const earlier of this.writes.get(write.key) ?? []) {
      if (order(write, earlier) > 0 && running.every(({ engine }) => engine.replica.seen.covers(earlier)))
        this.#burials.set(earlier, [...(this.#burials.get(earlier) ?? []), write]);
    }
    return write;
  }

  check(run, key, before) {
    const { knows } = run;
    const shown = this.#shown(run, key);
    const lastShown = before?.shown;
    if (lastShown && lastShown !== shown && before.synced) {
      const expired = lastShown.deadline !== 0 && lastShown.deadline <= knows.latestWall;
      if (!expired) run.learn(this.evicts ? 'evicted' : 'buried', lastShown);
    }
    if ((knows.buried.has(shown) || knows.evicted.has(shown)) && !this.#inDoubt(shown))
      this.fail(run, key, `revived ${shown.text}`);
    if (shown && !this.forgettable(shown)) {
      const burial = this.#burials.get(shown)?.find((write) => run.engine.replica.seen.covers(write));
      if (burial) this.fail(run, key, `keeps ${shown.text}, though it has caught up with ${burial.text}`);
    }
    if (shown) run.learn('holds', shown);
    if (shown) run.learn('shown', shown);

    const writes = this.writes.get(key);
    let best;
    for (const list of [writes, this.clears]) {
      for (const write of list) if (knows.holds.has(write) && (!best || order(write, best) > 0)) best = write;
    }
    if (shown && shown !== best) {
      const cleared = this.clears.some((clear) => knows.holds.has(clear) && order(clear, shown) > 0);
      const excused = writes.some((write) => order(write, best) >= 0 && this.forgettable(write));
      if (cleared || !excused) this.fail(run, key, `shows ${shown.text}, which lost to ${best.text}`);
    } else if (!shown && best && !this.mayLack(run, best, [...writes, ...this.clears])) {
      this.fail(run, key, `lost ${best.text}`);
    }
    return { shown, synced: shown && run.engine.replica.seen.covers(shown), state: shown?.text };
  }

  /**
   * Once some clock has run past a row's deadline, only a tombstone proves that the row was not swept early. There may
   * be none at the cap, if a write with an earlier deadline took the row's place, or if its deleter had not seen it.
   */
  #inDoubt(row) {
    if (!this.forgettable(row)) return false;
    const unseen = (write) => 'over' in write && write.over !== row.id && this.forgettable(write);
    const replaced = (write) => (write.value !== undefined || unseen(write)) && order(write, row) > 0;
    return this.world.plan.capped || this.writes.get(row.key).some(replaced);
  }

  /** A start with the clock ahead passes over rows, and leaves them on the disk for a start with the right time. */
  reloaded(run, before, view) {
    const { shown } = view;
    const passedOver = shown?.deadline > 0 && shown.deadline <= run.knows.latestWall;
    return (passedOver && (!before.shown || order(shown, before.shown) > 0)) || super.reloaded(run, before, view);
  }

  /** A row that a node has shown may expire by that node's clock alone. */
  mayLack(run, best, writes) {
    return writes.some((write) => {
      if (order(write, best) < 0) return false;
      const wall = write === best && run.knows.shown.has(best) ? run.knows.latestWall : this.world.latestWall;
      return write.value === undefined || (write.deadline !== 0 && write.deadline <= wall);
    });
  }

  /** The write that the node shows for the key, if any. It reads the store, so as not to open or use the table. */
  #shown(run, key) {
    const store = this.store(run);
    const slot = store?.slotOf(key) ?? -1;
    if (slot < 0) return undefined;
    const [{ stamp, origin }] = store.entriesOf(key);
    const write = this.writes.get(key).find((one) => one.stamp === stamp && one.origin === origin);
    if (write?.value !== store.get(key)) this.fail(run, key, 'shows a value that nobody wrote');
    if (write.deadline !== store.deadlineAt(slot)) this.fail(run, key, `changed the deadline of ${write.text}`);
    if (write.deadline !== 0 && write.deadline <= run.now()) this.fail(run, key, 'is past its deadline');
    return write;
  }

  #dump(run) {
    const files = new Disk().mount(run, this.world.random);
    const rows = new Map(this.keys.map((key) => [key, structuredClone(this.#shown(run, key))]));
    const tables = [capture(this.store(run))];
    const done = () => this.#dumps.push({ files, rows });
    writeDump({ files, runtime: run.runtime, cluster: 'simulated' }, '/dump', tables, done, (error) =>
      this.world.fail(error.stack),
    );
  }

  #restore(run, { files, rows }, mode) {
    const { replica } = run.engine;
    const store = this.store(run);
    const expected = new Map();
    run.hasRestored = true;
    for (const [key, row] of rows) {
      const present = this.#shown(run, key) !== undefined;
      const live = row && (row.deadline === 0 || row.deadline > run.now());
      if (live && (mode !== 'keep' || !present))
        expected.set(key, { kind: 'set', value: row.value, deadline: row.deadline });
      else if (present && mode === 'replace') expected.set(key, { kind: 'delete' });
    }
    const { outbox } = replica;
    replica.outbox = {
      entry: (head, entry) => {
        if (!expected.has(entry.key)) this.fail(run, entry.key, `was written by a restore in ${mode} mode`);
        this.record(run, { key: entry.key, ...expected.get(entry.key) }, entry.stamp);
        expected.delete(entry.key);
        outbox.entry(head, entry);
      },
      raw(head, raw) {
        const out = new RecordWriter();
        out.raw(head, raw);
        readRecords(out.take(), { entry: this.entry });
      },
    };
    const restorer = new Restorer(run.engine, { mode });
    const table = restorer.into(store.head);
    const row = (_, entries) => table.row(entries);
    Array.from(readDump(files.open('/dump', 'read'), '/dump', row, undefined, (_, raw) => table.raw(raw)));
    Array.from(restorer.finish());
    replica.outbox = outbox;
    for (const key of expected.keys()) this.fail(run, key, `was left by a restore in ${mode} mode`);
  }
}

/** A cache may lack any row, but never serves one that has lost, and never takes back what it evicted. */
export class CacheLedger extends RowLedger {
  type = 'cache';

  get evicts() {
    return this.world.plan.cacheRows < this.keys.length;
  }

  open(run) {
    return run.catalog.cache(this.name, { max: this.world.plan.cacheRows });
  }

  /** Reads make the nodes evict different rows. */
  act(run, key) {
    if (this.world.random.chance(0.3)) this.open(run).get(key);
    else super.act(run, key);
  }

  check(run, key, before) {
    if (this.store(run)?.size > this.world.plan.cacheRows) this.fail(run, key, 'is in a cache past its bound');
    const view = { ...super.check(run, key, before), evictions: this.store(run)?.counts.evictions };
    const { plan } = this.world;
    const left = before?.shown && !view.shown && view.evictions === before.evictions;
    if (left && !plan.expires && !plan.capped && plan.settings.tombstoneMs > this.world.scheduler.now) {
      const beaten = [...this.writes.get(key), ...this.clears].some((write) => order(write, before.shown) > 0);
      if (!beaten) this.fail(run, key, `gave up ${before.shown.text} for another node's eviction`);
    }
    return view;
  }

  forgettable(write) {
    return super.forgettable(write) || (this.evicts && write.kind === 'set');
  }

  mayLack(run, best, writes) {
    const mayReconcile = [...this.writes.values()].flat().some((write) => this.forgettable(write));
    return mayReconcile || super.mayLack(run, best, writes);
  }

  /** A log that overlaps its snapshot can fill the cache past its bound for a moment. */
  reloaded(run, before, view) {
    return (this.evicts && !view.shown) || super.reloaded(run, before, view);
  }

  /** Caches are not audited. What each node must reflect is checked one node at a time. */
  agree() {
    return true;
  }
}
