import { EPOCH } from './scheduler.js';

const [HOUR, YEAR] = [3_600_000, 365 * 86_400_000];
/** The first three give dates that no right clock shows. */
export const WRONG_BY_MS = [-EPOCH, -20 * YEAR, 200 * YEAR, 5 * YEAR, 5 * YEAR, -2 * YEAR, HOUR, -HOUR];
/** A stamp that a node with a wrong clock left on every disk, under an earlier release. */
const FUTURE_STAMP = (EPOCH + 5 * YEAR) * 2048;
const HOLDS_FRAMES_UP = ['delay', 'freeze', 'cut', 'cutOneWay'];
const keepsPace = (run) => run.engine.replica.clock.resumedAt(run.now()) > 0;

/**
 * Judges "later", and deadlines, by the time that truly passed, where one clock is wrong or the stamps are in the
 * future. It stops once the seed has left the guarantee by one of its stated edges.
 */
export class TrueTime {
  #world;
  #judging;
  #marginMs;
  /** Writes of runs that have met another, with their ledgers. */
  #settled = [];
  #unsettled = new Map();

  constructor(world) {
    const { clocks, faults, jitterMs } = world.plan;
    this.#world = world;
    this.#judging = clocks === 'one wrong' || clocks === 'future';
    this.#marginMs = faults.some((fault) => HOLDS_FRAMES_UP.includes(fault)) ? 4000 : 100 + 4 * jitterMs;
  }

  started(run) {
    const { plan, scheduler, hosts } = this.#world;
    const others = hosts.map((host) => host.run).filter((other) => other?.alive && other !== run);
    const newcomers = others.filter((other) => !other.hasLinked);
    if (plan.clocks === 'future' && scheduler.now === 0 && run.isFirst) run.inherit(FUTURE_STAMP);
    else if (plan.clocks === 'future' && (newcomers.length > 0 || others.length === 0)) {
      if (![run, ...newcomers].every(keepsPace))
        this.#stop('a full restart with a node that knows of no future stamps');
    }
    if (newcomers.some((other) => this.#isBelievable(other.host) || this.#isBelievable(run.host))) {
      this.#stop('two clocks alone');
    }
  }

  /** Called before the clock of that host moves. */
  jumping(host, skewMs) {
    const { run } = host;
    const newcomers = this.#world.hosts.filter((one) => one.run.alive && !one.run.hasLinked);
    if (newcomers.length > 1 && newcomers.includes(host) && this.#isBelievable({ skewMs }))
      this.#stop('two clocks alone');
    const isSetForward = host.skewMs < 0 && this.#isBelievable(host);
    if (run.alive && !run.hasLinked && isSetForward) this.#stop('a lone clock was set forward, as after a sleep');
    if (!run.alive || run.engine.mesh.links.size > 0 || run.hasLostPeer || run.engine.replica.clock.history) return;
    this.#stop('a jump after every peer has left');
  }

  ended(run) {
    const wrote = run.writes.length > 0 && run.host.durable;
    if (wrote && !run.hasLinked && (run.hadWrongClock || (this.#world.plan.clocks === 'future' && !keepsPace(run)))) {
      this.#stop('a run that met nobody');
    }
  }

  wrote(run, ledger, write) {
    if (run.hasLinked) this.#judge(run, ledger, write);
    else this.#unsettled.set(run, [...(this.#unsettled.get(run) ?? []), [ledger, write]]);
  }

  linked(run) {
    for (const [ledger, write] of this.#unsettled.get(run) ?? []) this.#judge(run, ledger, write);
    this.#unsettled.delete(run);
  }

  check(run) {
    const offMs = run.now() - EPOCH - this.#world.scheduler.now;
    if (!this.#judging || Math.abs(offMs) <= this.#marginMs || (run.hadWrongClock && !run.hasLinked)) return;
    this.#world.fail(`the time on ${run.host.name} is off by ${offMs} ms, so rows end early or late there`);
  }

  #judge(run, ledger, write) {
    if (!this.#judging) return;
    const world = this.#world;
    world.counts.judged++;
    const lateMs = write.ttlMs && !run.hasRestored ? write.deadline - EPOCH - write.at - write.ttlMs : 0;
    if (Math.abs(lateMs) > this.#marginMs) world.fail(`${write.text} ends ${lateMs} ms late`);
    for (const [itsLedger, other] of this.#settled) {
      const meet =
        itsLedger === ledger && (other.key === write.key || other.kind === 'clear' || write.kind === 'clear');
      const [earlier, later] = other.at < write.at ? [other, write] : [write, other];
      if (meet && later.at - earlier.at > 2 * this.#marginMs && later.stamp < earlier.stamp) {
        world.fail(`${later.text} ranks below the truly earlier ${earlier.text}`);
      }
    }
    this.#settled.push([ledger, write]);
  }

  #isBelievable({ skewMs }) {
    return WRONG_BY_MS.indexOf(skewMs) >= 3;
  }

  #stop(edge) {
    if (this.#judging) this.#world.trace?.(`true time is judged no more, after ${edge}`);
    this.#judging = false;
  }
}
