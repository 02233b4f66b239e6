import { Atomic } from '../../../dist/coordination/atomic/index.js';
import { TablemeshNode } from '../../../dist/node/node.js';
import { setUp } from '../../../dist/node/options.js';
import { EPOCH } from '../scheduler.js';

/** One run of one node, with its promises and services. It is given one event at a time. */
export class Run {
  alive = true;
  frozen = false;
  closing = false;
  ready = false;
  #world;
  #inbox = [];
  #ends = new Set();
  #farewell;

  constructor(world, host) {
    const { scheduler, random } = world;
    const turnMs = random.pick([0, 0, 1, 4]);
    this.#world = world;
    this.host = host;
    this.process = `${world.isOneHost ? 'here' : host.name} ${++world.counts.starts}`;
    this.now = () => scheduler.now;
    this.runtime = {
      now: () => EPOCH + Math.floor(scheduler.now) + host.skewMs,
      offsetMs: () => 0,
      monotonic: this.now,
      randomId: () => random.id(),
      after: (delayMs, task) => {
        let pending = task;
        scheduler.after(delayMs, () => pending && this.deliver(() => pending?.()));
        return () => {
          pending = undefined;
        };
      },
      defer: (task) => scheduler.after(turnMs, () => this.deliver(task)),
    };
    this.deliver(() => this.#open());
  }

  /** It takes calls. */
  get usable() {
    return this.alive && this.ready && !this.closing;
  }

  deliver(task) {
    if (!this.alive) return;
    this.#inbox.push(task);
    this.#world.scheduler.after(0, () => this.#next());
  }

  /** Settles as `work` does when this run gets to it. If the run ends first, it rejects. */
  run(work) {
    return new Promise((resolve, reject) => {
      this.#ends.add(reject);
      const forget = () => this.#ends.delete(reject);
      this.deliver(() => work(this).then(resolve, reject).finally(forget));
    });
  }

  thaw() {
    this.frozen = false;
    for (const _ of this.#inbox) this.#world.scheduler.after(0, () => this.#next());
  }

  crash(silent = false, powerCut = false) {
    if (!this.alive) return;
    const { network, random } = this.#world;
    this.alive = false;
    this.#world.ended.add(this.process);
    this.host.disk &&= this.host.disk.image(random, powerCut);
    network.reset(this, { silent });
    for (const reject of this.#ends) reject({ code: 'ENDED' });
  }

  close() {
    this.closing = true;
    return this.run(({ node }) => node.close())
      .catch(() => {})
      .then(() => this.crash());
  }

  /** SIGTERM, in an app that has no handler for it. */
  terminate() {
    this.closing = true;
    return this.run(() => new Promise((resolve) => (this.#farewell ? this.#farewell(resolve) : resolve())))
      .catch(() => {})
      .then(() => this.crash());
  }

  get group() {
    return this.node?.[Symbol.for('tablemesh.host')].group;
  }

  #next() {
    if (!this.alive || this.frozen || this.#inbox.length === 0) return;
    this.#world.current = this;
    this.#inbox.shift()();
    const { state } = this.group.self;
    const broken = this.alive && state.raft && this.#world.safety.check(state.origin, state.raft);
    if (broken) this.#world.fail(broken);
  }

  #open() {
    const world = this.#world;
    const { host, runtime } = this;
    const { name, disk } = host;
    const note = (fields, message) => world.trace?.(`${name} logs ${message} ${JSON.stringify(fields)}`);
    const error = (fields, message) => {
      note(fields, message);
      if (this.alive && !(/cannot start until/.test(message) || (disk?.wasFull && /^Could not/.test(message))))
        world.fail(`${name} logged "${message}": ${fields.err?.stack}`);
    };
    const setup = setUp({ name, ...world.options, logger: { debug() {}, info: note, warn: note, error } });
    const peers = world.hosts.slice(0, world.size).map((other) => `${other.name}:1`);
    const ownPeers = peers.filter((peer) => peer === `${name}:1`);
    this.node = new TablemeshNode(
      {
        ...setup,
        settings: { ...setup.settings, stepEntries: world.stepEntries },
        // Each run has the address of the last, as only a fixed port gives it.
        listen: `${name}:1`,
        peers,
        ownPeers,
        dataDir: disk && '/data',
      },
      {
        runtime,
        files: disk?.mount(this, world.random),
        endpoint: world.network.endpoint(this, `${name}:1`),
        location: () => ({ machine: name, process: this.process }),
        process: {
          name: () => this.process,
          hasEnded: (process) => world.isOneHost && world.ended.has(process),
          network: () => '',
          atExit: () => () => {},
          atTermination: (hook) => {
            this.#farewell = hook;
            return () => (this.#farewell = undefined);
          },
        },
        claim: (folder) => ({ folder, gather() {}, others: () => [], meet: () => [], release() {} }),
      },
    );
    const ballast = this.node.table('ballast');
    this.atomic = new Atomic(this.node);
    const ready = () => {
      this.ready = true;
      for (let key = 0; key < 10; key++) ballast.set(`${name} ${key}`, key);
    };
    this.node.ready().then(ready, () => this.crash());
  }
}
