import { CounterLedger } from './counter-ledger.js';
import { Disk } from './disk.js';
import { FAULTS } from './faults.js';
import { Knowledge } from './knowledge.js';
import { publish, subscribe } from './messages.js';
import { Network } from './network.js';
import { makePlan } from './plan.js';
import { Random } from './random.js';
import { CacheLedger, RowLedger } from './row-ledger.js';
import { Run } from './run.js';
import { Scheduler } from './scheduler.js';
import { SessionLedger } from './session-ledger.js';
import { TrueTime } from './true-time.js';
import { catchUp, flush, ready } from './waits.js';

const LEDGERS = { rows: RowLedger, cache: CacheLedger, counters: CounterLedger, sessions: SessionLedger };
const BROADCAST_MS = 800;
const SETTLE_MS = 120_000;

/** One seed's cluster: it is written to and broken for a while, then healed. */
export class World {
  scheduler = new Scheduler();
  runs = [];
  messages = [];
  /** The furthest that any wall clock has been. */
  latestWall = 0;
  lastId = 0;
  lastPort = 1;
  counts = {
    writes: 0,
    acknowledged: 0,
    faults: 0,
    starts: 0,
    restamps: 0,
    judged: 0,
    messages: 0,
    wakes: 0,
    outlived: 0,
  };
  /** Kept here too, since the code under test may catch what `fail` throws. */
  failure;

  /** `given` fixes a part of the plan, for a scenario that is written out. */
  constructor(seed, print, given) {
    this.random = new Random(seed);
    this.plan = { ...makePlan(this.random), ...given };
    const { random, plan, scheduler } = this;
    this.trace = print && ((line) => print(`${String(scheduler.now).padStart(6)} ${line}`));
    this.trace?.(JSON.stringify(plan));
    this.network = new Network(scheduler, random, plan.jitterMs);
    const keys = Array.from({ length: plan.keys }, (_, index) => (index % 2 ? index : `k${index}`));
    this.ledgers = plan.tables.map((name) => new LEDGERS[name](this, name, keys));
    const durable = random.pick([0, 0.7, 1, 1]);
    this.hosts = Array.from({ length: plan.nodes }, (_, index) => ({
      index,
      name: `n${index}`,
      seeds: random.chance(0.5) ? ['n0:1'] : ['n0:1', 'n1:1'],
      fixedPort: index < 2 || random.chance(0.5),
      durable: random.chance(durable),
      skewMs: 0,
      stored: { disk: new Disk(), knows: new Knowledge() },
    }));
    this.wrongHost = random.pick(this.hosts);
    this.trueTime = new TrueTime(this);
  }

  setClock(host, skewMs) {
    if (skewMs === host.skewMs) return;
    this.trueTime.jumping(host, skewMs);
    host.skewMs = skewMs;
    host.run.hadWrongClock ||= host.run.alive;
  }

  fail(what) {
    this.failure ??= new Error(what);
    this.trace = undefined;
    throw this.failure;
  }

  start(host) {
    if (host.run?.alive) return;
    this.trace?.(`${host.name} starts${host.durable ? ' from its disk' : ''}`);
    this.counts.starts++;
    if (this.plan.faults.includes('crashInWrite') && !this.healed && this.random.chance(0.1)) {
      host.stored.disk.crashIn = this.random.below(6);
    }
    const run = new Run(this, host);
    this.runs.push(run);
    if (run.alive && run.engine.failure) this.fail(`${host.name} cannot start: ${run.engine.failure.stack}`);
    this.trueTime.started(run);
    ready(this, run);
    if (run.usable) subscribe(this, run);
    this.check(run);
    if (!this.healed && run.usable && this.random.chance(0.3)) this.#act(run);
  }

  check(run) {
    if (!run.alive || run.engine.closing) return;
    this.trueTime.check(run);
    run.notePulls();
    for (const ledger of this.ledgers) {
      const before = run.views.get(ledger);
      const views = ledger.keys.map((key, at) => ledger.check(run, key, before?.[at]));
      run.views.set(ledger, views);
      views.forEach(({ state }, at) => {
        if (this.trace && state !== before?.[at].state)
          this.trace(`  ${run.host.name} ${ledger.name}[${ledger.keys[at]}] = ${state}`);
      });
    }
  }

  play() {
    for (const host of this.hosts) this.start(host);
    for (let step = 0; step < this.plan.steps; step++) {
      this.#step();
      this.#advance(this.random.pick([0, 0, 1, 3, 10, 30, 100, 300, 1000]));
    }
    this.#heal();
    const end = this.scheduler.now + SETTLE_MS;
    for (let calm = 0; calm < 2; ) {
      for (const host of this.hosts) this.start(host);
      this.#advance(1000);
      const unsettled = this.#unsettled();
      calm = unsettled ? 0 : calm + 1;
      if (unsettled && this.scheduler.now > end) this.fail(unsettled);
    }
    this.#broadcast();
    this.#reload();
    this.counts.writes = this.lastId;
  }

  /** In a healed cluster a write needs no heartbeat to arrive. */
  #broadcast() {
    const tables = this.hosts.map(({ run }) => run.catalog.table('last words'));
    for (const [index, table] of tables.entries()) table.set(index, true);
    this.#advance(BROADCAST_MS);
    if (tables.some(({ size }) => size < tables.length)) this.fail('a write is not broadcast');
  }

  /** The whole cluster ends, and each disk alone must give back just what its node showed. */
  #reload() {
    const last = this.hosts.map(({ run }) => run);
    for (const run of last) {
      run.engine.replica.journal?.commit();
      run.powerCut = false;
      run.crash();
    }
    for (const { host, views } of last.filter(({ host }) => host.durable)) {
      this.start(host);
      for (const ledger of this.ledgers) {
        for (const [at, view] of host.run.views.get(ledger).entries()) {
          const before = views.get(ledger)[at];
          if (!ledger.reloaded(host.run, before, view))
            ledger.fail(host.run, ledger.keys[at], `was ${before.state}, and its disk gives ${view.state}`);
        }
      }
    }
  }

  #advance(byMs) {
    this.scheduler.advance(byMs);
    if (this.failure) throw this.failure;
    for (const { run } of this.hosts) this.check(run);
  }

  #step() {
    const { random, plan, hosts } = this;
    const host = random.pick(hosts);
    const { run } = host;
    const roll = random.below(100);
    if (roll < 15 && plan.faults.length > 0) {
      const fault = random.pick(plan.faults);
      const other = hosts[(host.index + 1 + random.below(hosts.length - 1)) % hosts.length];
      this.counts.faults++;
      FAULTS[fault](this, host, other);
      this.trace?.(`FAULT ${fault} on ${host.name} (other: ${other.name}, skew: ${host.skewMs})`);
    } else if (roll < 19) {
      this.trace?.('the network heals');
      this.network.heal();
    } else if (!run.usable) {
      if (random.chance(0.3)) this.start(host);
    } else if (roll < 29) {
      flush(this, run);
    } else if (roll < 35) {
      catchUp(this, run);
    } else {
      this.#act(run);
    }
  }

  #act(run) {
    const { random } = this;
    const ledger = random.pick(this.ledgers);
    for (let left = random.pick([1, 1, 1, 4]); left > 0; left--) ledger.act(run, random.pick(ledger.keys));
    if (run.usable && random.chance(0.3)) publish(this, run);
  }

  #heal() {
    this.trace?.('everything heals');
    this.healed = true;
    this.network.heal();
    for (const host of this.hosts) {
      this.setClock(host, 0);
      host.run.disk.full = false;
      host.run.disk.crashIn = Infinity;
      host.run.thaw();
    }
  }

  /** What is still to come right, if anything. */
  #unsettled() {
    const runs = this.hosts.map(({ run }) => run);
    for (const run of runs) {
      const { engine, host } = run;
      if (!run.usable || !engine.ready) return `${host.name} is not ready`;
      if (engine.dataDir?.failure) return `${host.name} does not write its disk again`;
      const sockets = [...this.network.sockets].filter((socket) => socket.open && socket.run === run).length;
      if (engine.mesh.links.size !== runs.length - 1 || sockets !== runs.length - 1) {
        return `${host.name} has ${engine.mesh.links.size} links over ${sockets} sockets`;
      }
      if (!engine.replica.seen.includes(runs[0].engine.replica.seen)) return `${host.name} is behind`;
      if (!runs[0].engine.replica.seen.includes(engine.replica.seen)) return `${host.name} is ahead`;
      for (const ledger of this.ledgers) {
        for (const [at, key] of ledger.keys.entries()) {
          const [one, other] = [runs[0], run].map(({ views }) => views.get(ledger)[at].state);
          if (!ledger.agree(one, other)) return `${ledger.name}[${key}] is ${one} on n0 and ${other} on ${host.name}`;
        }
      }
    }
    // They have all caught up, so each must reflect whatever any of them holds.
    for (const write of new Set(runs.flatMap(({ knows }) => [...knows.holds]))) {
      for (const run of runs) run.learn('holds', write);
    }
    return undefined;
  }
}

/** Plays one seed, and throws if a promise is broken. `print` gets a line for each thing that happens. */
export function simulate(seed, print) {
  const world = new World(seed, print);
  try {
    world.play();
  } catch (cause) {
    const { message } = world.failure ?? cause;
    throw new Error(`Seed ${seed}: ${message}. Replay: npm run simulate -- --seed ${seed} --trace`, { cause });
  }
  return world.counts;
}
