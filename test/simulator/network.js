const DIAL_TIMEOUT_MS = 3000;
const END = Symbol('end');

/** What the network, and not the code under test, did to a connection. */
export class NetworkFault extends Error {}

/** One end of a connection. Like TCP it keeps order, and holds frames back while its way is cut. */
class Socket {
  other;
  events;
  open = true;
  #network;
  #arrived = [];
  #lastArrival = 0;
  /** Frames that would arrive after this time are lost. */
  #lostAfter = Infinity;

  constructor(network, run) {
    this.#network = network;
    this.run = run;
    network.sockets.add(this);
  }

  send(frame) {
    if (this.open) this.#transmit(frame);
  }

  close() {
    if (!this.open) return;
    this.#transmit(END);
    this.#end();
  }

  /** Some of what was sent never left. If `silent`, the other end is not told. */
  destroy(silent = false) {
    if (!this.open) return;
    const { scheduler, random } = this.#network;
    this.#lostAfter = scheduler.now + random.below(Math.max(0, this.#lastArrival - scheduler.now) + 1);
    if (!silent) this.#transmit(END);
    this.#end(new NetworkFault('The connection was reset.'));
  }

  /** Hands the other end what has reached it. */
  release() {
    const { other } = this;
    if (this.#network.isCut(this.run.host, other.run.host)) return;
    while (this.#arrived.length > 0) {
      const frame = this.#arrived.shift();
      other.run.deliver(() => {
        if (frame === END) other.#end();
        else if (other.open) other.events.frame(frame);
      });
    }
    if (!this.open && !other.open) this.#network.sockets.delete(this);
  }

  #transmit(frame) {
    const { scheduler } = this.#network;
    const delayMs = this.#network.delayMs(this.run.host, this.other.run.host);
    this.#lastArrival = Math.max(this.#lastArrival, scheduler.now + delayMs);
    this.#network.lastArrival = Math.max(this.#network.lastArrival, this.#lastArrival);
    scheduler.at(this.#lastArrival, () => {
      if (frame !== END && scheduler.now > this.#lostAfter) return;
      this.#arrived.push(frame);
      this.release();
    });
  }

  #end(error) {
    if (!this.open) return;
    this.open = false;
    this.run.runtime.defer(() => this.events?.closed(error));
  }
}

/** The ways between hosts, each direction on its own. */
export class Network {
  /** When the last of the frames so far arrives. */
  lastArrival = 0;
  sockets = new Set();
  #listeners = new Map();
  #cuts = new Set();
  #slow = new Map();
  #jitterMs;

  constructor(scheduler, random, jitterMs) {
    this.scheduler = scheduler;
    this.random = random;
    this.#jitterMs = jitterMs;
  }

  isCut(from, to) {
    return this.#cuts.has(from.index * 8 + to.index);
  }

  delayMs(from, to) {
    return 1 + this.random.below(this.#slow.get(from.index * 8 + to.index) ?? this.#jitterMs);
  }

  cut(from, to) {
    this.#cuts.add(from.index * 8 + to.index);
  }

  slow(from, to, mostMs) {
    this.#slow.set(from.index * 8 + to.index, mostMs);
  }

  heal() {
    this.#cuts.clear();
    this.#slow.clear();
    for (const socket of this.sockets) socket.release();
  }

  /** Resets the connections of a run, or only those to one host. */
  reset(run, { to, silent } = {}) {
    for (const socket of this.sockets) {
      if (socket.run === run && (!to || socket.other.run.host === to)) socket.destroy(silent);
    }
  }

  endpoint(run, address) {
    let closed = false;
    return {
      listen: (accept, done) => {
        this.#listeners.set(address, { run, accept, accepts: () => run.alive && !run.frozen && !closed });
        run.runtime.defer(() => done(undefined, address));
      },
      dial: (target, opened, failed) => {
        const listener = this.#listeners.get(target);
        run.runtime.after(listener ? this.delayMs(run.host, listener.run.host) : 1, () => {
          if (closed) return;
          const fail = () => closed || failed(new NetworkFault('No answer.'));
          const there = listener?.run.host;
          if (there && (this.isCut(run.host, there) || this.isCut(there, run.host))) {
            run.runtime.after(DIAL_TIMEOUT_MS, fail);
          } else if (listener?.accepts()) {
            const [near, far] = [new Socket(this, run), new Socket(this, listener.run)];
            near.other = far;
            far.other = near;
            near.events = opened(near);
            far.events = listener.accept(far);
          } else {
            fail();
          }
        });
      },
      close: (done) => {
        closed = true;
        run.runtime.defer(done);
      },
    };
  }
}
