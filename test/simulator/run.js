import { Log } from '../../dist/base/log.js';
import { Engine } from '../../dist/node/engine.js';
import { Catalog } from '../../dist/tables/catalog.js';
import { survivors } from './currency.js';
import { Disk, SYNC_MS } from './disk.js';
import { Knowledge } from './knowledge.js';
import { restampRecord } from './restamps.js';
import { EPOCH } from './scheduler.js';

/** The lines that the simulated faults explain. Any other warning or error fails the seed. */
const EXPECTED =
  /was reset|was silent|stopped answering|No peer answered|torn record|disk is full|written again|cluster's time|no history|not ready yet|Starting without members|never left this process|being stamped anew/;

/** One run of one node: the shipped engine, in a simulated process. */
export class Run {
  alive = true;
  frozen = false;
  frozenAt = 0;
  /** Its own writes. */
  writes = [];
  /** For each ledger, what it showed when it was last checked. */
  views = new Map();
  /** From its first freeze or full disk on, time does not tell what has reached its disk. */
  troubledAt = Infinity;
  /** This many of its facts were acknowledged as on disk. */
  syncedFacts = 0;
  /** Whether it is a power cut that the disk's `crashIn` stands for. */
  powerCut = false;
  hasLinked = false;
  /** A peer went without a goodbye. */
  hasLostPeer = false;
  hasRestored = false;
  /** The furthest that its own clock has been. */
  latestAlone = -Infinity;
  /** When it had first caught up over each link. */
  pulledAt = new Map();
  #survivors;
  #world;
  #backlog = [];

  constructor(world, host) {
    const { scheduler, random, network, plan } = world;
    this.#world = world;
    this.host = host;
    this.disk = host.stored.disk;
    this.knows = host.stored.knows;
    this.outlivedBy = host.stored.outlivedBy ?? [];
    this.isFirst = !host.run;
    this.hadWrongClock = host.skewMs !== 0;
    host.run = this;
    this.turnMs = random.pick([0, 0, 1, 4]);
    this.runtime = {
      now: () => {
        const wall = EPOCH + Math.floor(scheduler.now) + host.skewMs;
        this.latestAlone = Math.max(this.latestAlone, wall);
        return this.engine ? wall : this.#noted(wall);
      },
      monotonic: () => scheduler.now,
      randomId: () => random.id(),
      after: (delayMs, task) => {
        let pending = task;
        scheduler.after(delayMs, () => this.deliver(() => pending?.()));
        return () => {
          pending = undefined;
        };
      },
      defer: (task) => scheduler.after(this.turnMs, () => this.deliver(task)),
    };
    const note = (fields, message) => world.trace?.(`${host.name} logs ${message} ${JSON.stringify(fields)}`);
    const warn = (fields, message) => {
      const line = `${message}: ${fields.reason ?? fields.err?.stack ?? ''}`;
      note(fields, message);
      if (this.alive && !EXPECTED.test(line) && !/ENOSPC/.test(line)) world.fail(`${host.name} logged "${line}"`);
    };
    const address = `${host.name}:${host.fixedPort ? 1 : ++world.lastPort}`;
    this.engine = new Engine(
      {
        name: host.name,
        cluster: 'simulated',
        peers: host.seeds,
        ownPeers: [],
        advertise: undefined,
        dataDir: host.durable ? '/data' : undefined,
        searching: false,
        returns: host.fixedPort,
        expectedNodes: 0,
      },
      {
        runtime: this.runtime,
        settings: plan.settings,
        log: new Log({ debug() {}, info: note, warn, error: warn }, this.runtime),
        files: this.disk.mount(this, random),
        endpoint: network.endpoint(this, address),
        location: () => ({ machine: host.name, process: `${world.runs.length}` }),
        process: {
          name: () => `${host.name} ${world.runs.length}`,
          hasEnded: () => false,
          atExit: () => () => {},
        },
        claim: (folder) => ({ folder, gather() {}, others: () => [], meet: () => [], release() {} }),
      },
      { member: () => this.#membersChanged(), listening() {}, stopped() {} },
    );
    const { runtime, replica } = this.engine;
    const { now } = runtime;
    runtime.now = () => this.#noted(now());
    const restamp = replica.restamp.bind(replica);
    replica.restamp = () => {
      const { origin } = replica;
      world.counts.restamps++;
      this.trouble();
      host.restamp = { origin, undo: restampRecord(world, this, restamp) };
      if (world.healed || !host.durable || !random.chance(0.3)) return;
      this.disk.slowMs = 2000;
      scheduler.after(random.below(2000), () => this.crash());
    };
    // The run before ended before its disk held the new stamps.
    if (host.restamp && replica.seen.get(host.restamp.origin) > 0) host.restamp.undo();
    if (this.alive) host.restamp = undefined;
    this.catalog = new Catalog(this.engine, { flights: new WeakMap() }, () => ({}));
  }

  notePulls() {
    for (const { link, pullsDone } of this.engine.replicator.peers.values())
      if (pullsDone > 0 && link.status && !this.pulledAt.has(link)) this.pulledAt.set(link, this.#world.scheduler.now);
  }

  /** The time by which its node stamps and expires. */
  now() {
    return this.engine.runtime.now();
  }

  /** As if the stamp had been on its disk. */
  inherit(stamp) {
    this.engine.replica.clock.observe(stamp);
    this.engine.replica.beginRun();
  }

  /** It may yet stamp its writes anew, or its disk does not hold the new stamps. */
  get mayRestamp() {
    return !this.hasLinked && this.#world.plan.clocks !== 'right';
  }

  /** It takes calls. */
  get usable() {
    return this.alive && !this.frozen && !this.engine.closing;
  }

  deliver(task) {
    if (!this.alive) return;
    if (this.frozen) this.#backlog.push(task);
    else task();
  }

  learn(kind, write) {
    if (this.alive) this.knows.learn(kind, write, this.#world.scheduler.now);
  }

  /** Calls `then` once the engine's condition holds. */
  when(condition, then, failed = (error) => error.code === 'CLOSED' || this.#world.fail(error.stack)) {
    this.engine.conditions.watch(
      condition,
      (result) => this.alive && then(result),
      (error) => this.alive && failed(error),
    );
  }

  trouble() {
    this.troubledAt = Math.min(this.troubledAt, this.#world.scheduler.now);
  }

  thaw() {
    this.frozen = false;
    for (const task of this.#backlog.splice(0)) this.deliver(task);
  }

  /** Its disk as it stands, and what that must hold: all but the last turns, or after a power cut the last `fsyncMs`. */
  stored(powerCut) {
    const { scheduler, random, plan } = this.#world;
    if (!this.host.durable) return { disk: new Disk(), knows: new Knowledge() };
    const marginMs = 2 * this.turnMs + 1 + (powerCut ? plan.settings.fsyncMs + 2 * SYNC_MS : 0);
    const byTime = this.knows.countBefore(Math.min(scheduler.now, this.troubledAt) - marginMs);
    return { disk: this.disk.image(random, powerCut), knows: this.knows.first(Math.max(byTime, this.syncedFacts)) };
  }

  crash() {
    if (!this.alive) return;
    this.#world.trace?.(`${this.host.name} ${this.powerCut ? 'loses power' : 'ends'}`);
    this.host.stored = { ...this.stored(this.powerCut), outlivedBy: this.#survivors ?? survivors(this.#world, this) };
    this.#world.trueTime.ended(this);
    this.alive = false;
    this.#world.network.reset(this, { silent: this.powerCut });
  }

  #noted(time) {
    if (time > this.knows.latestWall) this.knows.latestWall = time;
    if (time > this.#world.latestWall) this.#world.latestWall = time;
    return time;
  }

  #membersChanged() {
    this.hasLostPeer ||= this.engine.mesh.roster.missing().length > 0;
    if (this.hasLinked || !this.alive) return;
    this.hasLinked = true;
    this.#world.trueTime.linked(this);
  }

  /** As `process.exit()` does. Unless the disk fails, it holds everything afterwards. */
  exit() {
    this.#survivors = survivors(this.#world, this);
    this.engine.exit();
    if (this.alive && this.troubledAt === Infinity && !this.powerCut) this.syncedFacts = this.knows.facts.length;
    this.crash();
  }

  /** As `node.close()` does. */
  close() {
    const { engine } = this;
    const stop = () => {
      if (engine.stopped) return;
      const stopped = () => {
        this.syncedFacts = facts;
        this.crash();
      };
      const facts = this.knows.facts.length;
      this.#survivors = survivors(this.#world, this);
      this.when(engine.stop(), stopped, () => this.crash());
    };
    this.runtime.after(2000, stop);
    this.when(engine.handOver(), () => this.runtime.defer(stop));
  }
}
