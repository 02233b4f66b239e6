import { Disk } from '../disk.js';
import { FAULTS as LINK_FAULTS } from '../faults.js';
import { Network } from '../network.js';
import { Safety } from '../raft/safety.js';
import { Random } from '../random.js';
import { Scheduler } from '../scheduler.js';
import { WRONG_BY_MS } from '../true-time.js';
import { History, perform } from './history.js';
import { Run } from './run.js';

const TIMING = { heartbeatMs: 200, downAfterMs: 1000, joinTimeoutMs: 1000 };
const SETTLE_MS = 60_000;

const viaLinks = (name) => (world, host, other) => {
  world.isBroken = true;
  LINK_FAULTS[name](world, host, other);
};

/** Each takes the world, the host that it strikes, and another host. */
const FAULTS = {
  ...Object.fromEntries(['cut', 'cutOneWay', 'partition', 'delay', 'reconnect'].map((name) => [name, viaLinks(name)])),
  isolate(world, host) {
    for (const other of world.hosts) FAULTS.cut(world, host, other);
  },
  /** A node that has missed much comes back just as the host is cut off, and perhaps as a third restarts. */
  changeSides(world, host, other) {
    if (world.isHeld) return;
    world.isHeld = true;
    FAULTS.isolate(world, other);
    world.scheduler.after(world.random.pick([1500, 2500]), () => {
      world.isHeld = false;
      world.network.heal();
      FAULTS.isolate(world, host);
      const third = world.hosts.find((one) => one !== host && one !== other);
      if (third && world.random.chance(0.4)) FAULTS.kill(world, third);
    });
  },
  freeze(world, { run }) {
    run.frozen = true;
    world.scheduler.after(world.random.pick([100, 1200, 3000]), () => run.thaw());
  },
  kill: (world, host) => world.restart([host], (run) => run.crash(!world.isOneHost && world.random.chance(0.3))),
  close: (world, host) => world.restart([host], (run) => run.close()),
  terminate: (world, host) => world.restart([host], (run) => run.terminate()),
  /** As `pm2 restart all` does, or a power cut. */
  killAll(world) {
    const powerCut = world.random.chance(0.5);
    if (world.folders === 'all')
      for (const host of world.hosts) world.restart([host], (run) => run.crash(false, powerCut));
  },
  /** With `expectedNodes` an answer may lie on a majority alone. Between hosts it takes a person to go on. */
  killOthers(world, host) {
    if (world.options.expectedNodes || world.folders !== 'none' || !world.isSettled) return;
    world.isHeld = true;
    world.restart(
      world.hosts.filter((other) => other !== host),
      (run) => run.crash(),
    );
    world.scheduler.after(300, async () => {
      if (!world.isOneHost) await world.recover(host);
      world.isHeld = false;
    });
  },
  /** Half of the voters sleep through their leases, and the others are killed meanwhile. */
  killHalf(world) {
    const { hosts, isOneHost, folders, options, scheduler } = world;
    if (options.expectedNodes || folders !== 'none' || !isOneHost || hosts.length !== 4 || !world.isSettled) return;
    if (!hosts.every(({ run }) => run.group.self.state.raft.isVoter)) return;
    const sleepers = hosts.slice(0, 2).map(({ run }) => run);
    world.isHeld = true;
    world.keepQuiet();
    for (const run of sleepers) run.frozen = true;
    scheduler.after(2000, async () => {
      await world.replace(hosts.slice(2), (run) => run.crash());
      for (const run of sleepers) run.thaw();
      world.isHeld = false;
    });
  },
  /** A new node is ready, and at that moment all the others die. */
  takeOver(world) {
    const { hosts, isOneHost, folders, options } = world;
    if (options.expectedNodes || folders !== 'none' || !isOneHost || hosts.length > 3 || !world.isSettled) return;
    const old = [...hosts];
    world.isHeld = true;
    world.add().then(async () => {
      await hosts.at(-1).run.run(({ node }) => node.ready());
      world.replace(old, (run) => run.crash());
      world.isHeld = false;
    });
    world.keepQuiet();
  },
  loseFolder(world, host) {
    if (world.folders !== 'all' || !world.isSettled || world.hosts.length < 3) return;
    world.hasLostFolder = true;
    world.restart([host], (run) => {
      run.crash();
      host.disk = new Disk();
    });
  },
  fillDisk(world, { disk }) {
    if (!disk) return;
    disk.full = disk.wasFull = true;
    world.scheduler.after(world.random.pick([100, 2000]), () => (disk.full = false));
  },
  surge: (world) => world.add(),
  copyFolder: (world, host) => host.disk && world.add(host.disk.image(world.random, false)),
  scaleDown: (world) => world.remove(),
  skew({ random }, host) {
    host.skewMs = random.below(3000) - 1500;
  },
  wrongClock(world) {
    if (world.random.chance(0.5)) FAULTS.kill(world, world.wrongHost);
    world.wrongHost.skewMs = world.random.pick([0, ...WRONG_BY_MS]);
  },
};

/** The faults that each seed is exact through. Where they are gentle, no call may fail either. */
const SET_UPS = [
  { faults: Object.keys(FAULTS) },
  { faults: Object.keys(FAULTS) },
  { faults: ['isolate', 'cut', 'delay', 'freeze', 'kill', 'skew'] },
  { faults: ['changeSides', 'changeSides', 'skew', 'surge', 'partition'] },
  {
    faults: [
      'kill',
      'killOthers',
      'killHalf',
      'takeOver',
      'killAll',
      'close',
      'terminate',
      'wrongClock',
      'loseFolder',
      'copyFolder',
    ],
  },
  { faults: ['close', 'close', 'surge', 'scaleDown'], isGentle: true },
];

/** One seed's cluster of nodes that make atomic calls: it is broken for a while, then healed. */
class World {
  scheduler = new Scheduler();
  counts = { faults: 0, starts: 0, recoveries: 0, byHand: 0 };
  safety = new Safety();
  /** The processes that have ended. */
  ended = new Set();
  hasLostFolder = false;
  /** The run whose code, promises included, is running. */
  current;
  isBroken = false;
  /** A fault is under way that healing would spoil. */
  isHeld = false;
  /** Every node has had the time to catch up since the last restart. */
  #hasRested = false;
  #failure;
  #callers = [];
  /** No fault strikes until this holds. */
  #quietUntil = () => true;
  #isOver = false;
  /** Since when every node has been up, awake and linked. */
  #wholeSince = Infinity;

  constructor(seed, print) {
    const random = new Random(seed);
    const size = random.pick([2, 2, 3, 3, 3, 3, 3, 4, 4, 5]);
    this.size = size;
    Object.assign(this, { random, history: new History(random) }, random.pick(SET_UPS));
    this.trace = print && ((line) => print(`${String(Math.floor(this.scheduler.now)).padStart(6)} ${line}`));
    this.folders = random.pick(['none', 'none', 'all', 'all', ...(this.isGentle ? [] : ['one'])]);
    this.isOneHost = random.chance(0.5);
    // With small steps a catch-up takes time, as that of a large table does.
    this.stepEntries = random.pick([1, 1, 1024]);
    this.options = { ...TIMING, expectedNodes: size > 2 && random.chance(0.4) ? size : undefined };
    this.network = new Network(this.scheduler, random, random.pick([1, 5, 30]));
    this.hosts = Array.from({ length: size }, (_, index) => ({
      index,
      name: `n${index}`,
      skewMs: 0,
      disk: this.folders === 'all' || (this.folders === 'one' && index === 0) ? new Disk() : undefined,
    }));
    this.wrongHost = random.pick(this.hosts);
    const { folders, isOneHost, faults } = this;
    this.trace?.(JSON.stringify({ size, ...this.options, folders, isOneHost, faults }));
  }

  fail(what) {
    this.#failure ??= new Error(what);
  }

  /** Every node is linked with every other, follows one leader, and sees no member that has gone. */
  get isSettled() {
    this.#watchWholeness();
    return this.scheduler.now >= this.#wholeSince + 200;
  }

  /** Unless all have folders, an answer lasts only as long as a process that holds it, so a restart waits for the last. */
  async restart(hosts, end) {
    const mayOverlap = this.folders === 'all' && !this.isGentle && !this.hasLostFolder;
    if (!hosts.every(({ run }) => run.usable) || !(mayOverlap || this.#hasRested || this.isSettled)) return;
    // New runs that are enough to found a group, and have no folder, cannot know of the others' until they have met.
    if ((this.size === 2 || hosts.length > 1) && !hosts[0].disk) {
      if (!this.isSettled) return;
      this.keepQuiet();
    }
    await this.replace(hosts, end);
  }

  keepQuiet() {
    this.#quietUntil = () => !this.isHeld && this.isSettled;
  }

  async replace(hosts, end) {
    const { scheduler, random } = this;
    this.#unsettle();
    for (const host of hosts) {
      this.trace?.(`${host.name} ends`);
      await end(host.run);
      scheduler.after(random.pick([0, 50, 300, 2000]), () => this.#start(host));
    }
  }

  /** A copy is told from its original only once the two have met. */
  async add(copy) {
    const { hosts } = this;
    if (hosts.length >= 6 || hosts.at(-1).run.closing || (copy && (this.isHeld || !this.isSettled))) return;
    const index = hosts.length;
    const disk = copy ?? (this.folders === 'all' ? new Disk() : undefined);
    const host = { index, name: `n${index}`, skewMs: 0, disk };
    this.#unsettle();
    hosts.push(host);
    this.#start(host);
    this.#callers.push(this.#call(host));
    this.#quietUntil = copy ? () => host.run.ready : this.#quietUntil;
  }

  async remove() {
    const host = this.hosts.at(-1);
    if (this.hosts.length === this.size || !this.isSettled) return;
    this.#unsettle();
    this.trace?.(`${host.name} is scaled away`);
    await host.run.close();
    this.hosts.splice(this.hosts.indexOf(host), 1);
    for (const [index, other] of this.hosts.entries()) other.index = index;
  }

  async recover({ name, run }) {
    this.trace?.(`${name} is told to recover`);
    this.counts.byHand++;
    await run
      .run(({ node }) => node.recover({ timeoutMs: 30_000 }))
      .catch(({ code, message }) => code === 'ENDED' || this.fail(`recover: ${message}`));
  }

  async play() {
    const { scheduler, random, hosts, history } = this;
    for (const host of hosts) {
      this.#start(host);
      await this.#advance(random.pick([0, 0, 30, 300]));
    }
    while (this.folders === 'all' && !this.isGentle && random.chance(0.4)) await this.#spoilBallot();
    await this.#until('a node is not ready', () => hosts.every(({ run }) => run.ready));
    await this.#finish(hosts.map(({ run }) => run.run(({ atomic, node }) => atomic.get(node.table('rows'), 'count'))));
    await this.#until('the group does not settle', () => this.isSettled);
    // Most seeds are short, so that many fit into a run.
    const isLong = random.chance(0.04);
    this.#callers = hosts.flatMap((host) => Array.from({ length: isLong ? 2 : 1 }, () => this.#call(host)));
    for (const end = scheduler.now + (isLong ? 12_000 : 1500); scheduler.now < end; ) {
      await this.#advance(random.pick([2, 10, 30, 100, 300, isLong ? 2000 : 1000]));
      if (!this.#quietUntil()) continue;
      if (random.chance(0.3) && !this.isHeld) this.#heal();
      else this.#strike();
    }
    await this.#until('a fault does not end', () => !this.isHeld);
    this.#heal();
    for (const host of hosts) host.skewMs = 0;
    // A frame that was delayed before still holds up its link, and may bring a call that has timed out.
    await this.#advance(Math.max(0, this.network.lastArrival - scheduler.now));
    await this.#until('the nodes do not link up', () => this.#isLinked());
    // Only where a voter is gone for good, with no proof of it or with its folder.
    const mayNeedPerson = this.hasLostFolder || (!this.isOneHost && this.folders !== 'all' && !this.isGentle);
    for (const end = scheduler.now + 6000; mayNeedPerson && !this.isSettled; await this.#advance(100)) {
      if (scheduler.now < end) continue;
      for (const host of hosts) await this.#finish([this.recover(host)]);
      break;
    }
    await this.#until('the group does not settle', () => this.isSettled);
    this.counts.recoveries = hosts[0].run.group.self.state.group.generation - 1;
    this.#isOver = true;
    await this.#finish(this.#callers);

    const last = history.lastCalls;
    last.push(...['x', 'y'].map((key) => ({ op: 'lock', key, argument: 0 })));
    const calls = await this.#finish(last.map((call) => this.#make(random.pick(hosts).run, call)));
    for (const { op, code } of calls) if (code) this.fail(`${op} rejects with ${code} in a healed cluster`);
    await this.#advance(250);
    for (const { op, key, result } of calls) {
      for (const { name, run } of op === 'get' ? hosts : [])
        if (run.node.table('rows').get(key) !== result) this.fail(`${name} does not show ${result} in row ${key}`);
    }
  }

  /** What the history shows comes first, since that is what a caller could notice. */
  verdict() {
    return this.history.check()[0] ?? this.#failure?.message;
  }

  /** Kills some nodes, or all, while a ballot is under way: some have promised, and some may have entered its group. */
  async #spoilBallot() {
    const { scheduler, random, hosts } = this;
    const calls = hosts.map(({ run }) => run.run(({ atomic, node }) => atomic.get(node.table('rows'), 'count')));
    Promise.allSettled(calls);
    const end = scheduler.now + 5000;
    const isDue = () => hosts.some(({ run }) => run.alive && run.group?.self.state.promises.length > 0);
    while (!isDue() && scheduler.step(end)) await new Promise(process.nextTick);
    await this.#advance(random.below(random.pick([2, 10, 100])));
    const share = random.pick([0.5, 1]);
    const powerCut = random.chance(0.5);
    this.counts.faults++;
    this.trace?.('FAULT in a ballot');
    await this.replace(
      hosts.filter(() => random.chance(share)),
      (run) => run.crash(false, powerCut),
    );
    await this.#until('a node does not start', () => hosts.every(({ run }) => run.alive && run.node));
  }

  #start(host) {
    this.trace?.(`${host.name} starts`);
    host.run = new Run(this, host);
  }

  #heal() {
    this.trace?.('the network heals');
    this.isBroken = false;
    this.network.heal();
  }

  #strike() {
    const { random, hosts } = this;
    const leader = hosts.find(({ run }) => run.usable && run.group.self.state.raft?.role === 'leader');
    const host = (random.chance(0.5) && leader) || random.pick(hosts);
    const other = random.pick(hosts.filter((one) => one !== host));
    const fault = random.pick(this.faults);
    this.counts.faults++;
    this.trace?.(`FAULT ${fault} on ${host.name} (other: ${other.name})`);
    FAULTS[fault](this, host, other);
    this.#watchWholeness();
  }

  async #call(host) {
    const { random, scheduler, history, isGentle } = this;
    while (!this.#isOver) {
      await new Promise((resolve) => scheduler.after(random.pick([1, 20, 200, 600]), resolve));
      const { run } = host;
      if (!run.usable) continue;
      const call = await this.#make(
        run,
        history.plan(isGentle ? 20_000 : random.pick([300, 3000, 10_000]), isGentle ? 500 : 2500),
      );
      const failure = call.code ?? call.result?.lost;
      if (isGentle && failure && !run.closing) this.fail(`${call.op} on ${host.name} got ${failure} as another closed`);
    }
  }

  async #make(run, planned) {
    const call = await this.history.record(planned, () => run.run(() => perform(run, planned)));
    this.trace?.(`${run.host.name} ${JSON.stringify(call)}`);
    return call;
  }

  #unsettle() {
    this.#wholeSince = Infinity;
    this.#hasRested = false;
  }

  #isLinked() {
    const isLinked = ({ run }) =>
      run?.usable &&
      !run.frozen &&
      !run.host.disk?.full &&
      this.hosts.every((other) => run.node.isOnline(other.run?.node?.id));
    return !this.isBroken && this.hosts.every(isLinked);
  }

  #watchWholeness() {
    const follows = ({ run: { group } }) => {
      const { raft } = group.self.state;
      const members = raft?.log.configuration.members ?? [];
      return (
        group.hasLeader &&
        group.self.state.mayVote &&
        group.lease?.held &&
        members.length === this.hosts.length &&
        members.every(({ run }) => group.self.peers.isReachable(run))
      );
    };
    const isWhole = this.#isLinked() && this.hosts.every(follows);
    this.#wholeSince = isWhole ? Math.min(this.#wholeSince, this.scheduler.now) : Infinity;
    this.#hasRested ||= this.scheduler.now >= this.#wholeSince + 200;
  }

  async #advance(byMs) {
    const end = this.scheduler.now + byMs;
    // The next tick comes once every promise has had its turn.
    while (this.scheduler.step(end)) await new Promise(process.nextTick);
    this.#watchWholeness();
  }

  async #until(otherwise, isSo) {
    for (const end = this.scheduler.now + SETTLE_MS; !isSo(); await this.#advance(100))
      if (this.scheduler.now > end) throw new Error(otherwise);
  }

  async #finish(promises) {
    let isSettled = false;
    const all = Promise.all(promises);
    Promise.allSettled([all]).then(() => {
      isSettled = true;
    });
    await this.#until('a call never settles', () => isSettled);
    return all;
  }
}

/** Plays one seed, and throws if a promise is broken. The global timers are the simulator's meanwhile. */
export async function simulate(seed, print) {
  const world = new World(seed, print);
  const timers = { setTimeout, clearTimeout };
  globalThis.setTimeout = (task, delayMs) => world.current.runtime.after(delayMs, task);
  globalThis.clearTimeout = (cancel) => cancel?.();
  await world.play().catch((error) => world.fail(print ? error.stack : error.message));
  Object.assign(globalThis, timers);
  const verdict = world.verdict();
  if (verdict) throw new Error(`Seed ${seed}: ${verdict}. Replay: npm run simulate -- --atomic --seed ${seed} --trace`);
  return { ...world.history.counts, ...world.counts };
}
