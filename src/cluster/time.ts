import { MAX_SKEW_MS } from '../base/limits.js';
import type { Runtime } from '../base/runtime.js';
import type { Message } from '../codec/messages.js';
import { agree, type ClockSample, DISK, isPlausible, type Location, TRUST, vote } from './time-vote.js';

/** A clock that was overruled is used again once it is this close. It is less than the limit, so as not to flap. */
const RETURN_MS = 1000;
/** A sample that may be off by more than this does not replace one that it agrees with. */
const PRECISE_MS = 500;
/** A time that is taken from a peer is set again once it has strayed this far. */
const DRIFT_MS = 50;
/** For this long after a peer was lost, it may still be keeping the time on its side. */
const REMEMBER_MS = 600_000;

/** A stamp this far ahead, in a log that is not, shows only that this clock or another is wrong. */
const FOREIGN_MS = 30 * 86_400_000;

export type TimeReport = Omit<Message<'time'>, 'kind' | 'stamp'>;

/**
 * The time by which a node stamps and expires. It is the node's own clock, unless that jumped or the cluster overruled
 * it: then it runs on by the monotonic clock.
 */
export class ClusterTime {
  /** The own clock is not in use. */
  overruled = false;

  /** Called while the clock is being read. */
  onJump: (() => void) | undefined;
  readonly location: Location;
  readonly #runtime: Runtime;
  readonly #isEstablished: () => boolean;
  readonly #since: number;
  /** By link. */
  readonly #samples = new Map<object, ClockSample>();
  #run = 0;
  /** The time, less the monotonic clock: now, and when it was last known to be sound. */
  #base: number;
  #soundBase: number;
  #wall: number;
  #trust: number = TRUST.none;
  #disk: number = DISK.none;
  /** By the monotonic clock. */
  #accompaniedUntil = -Infinity;
  #vouchedUntil = -Infinity;

  constructor(runtime: Runtime, location: Location, isEstablished: () => boolean) {
    this.#isEstablished = isEstablished;
    this.#runtime = runtime;
    this.location = location;
    this.#wall = runtime.now();
    this.#since = runtime.monotonic();
    this.#base = this.#soundBase = this.#wall - this.#since;
  }

  /** How far the own clock is ahead of the time. */
  get offsetMs(): number {
    const now = this.now();
    return this.overruled ? Math.round(this.#wall - now) : 0;
  }

  /** Some clock is off, so the samples are worth keeping fresh. */
  get inDispute(): boolean {
    return this.overruled || [...this.#samples.values()].some(({ wall, errorMs }) => !agree(wall, this.#base, errorMs));
  }

  /** `stored` has the times of its last log and its highest stamp, if its disk holds rows. */
  start(run: number, stored: { begunAt: number; stampedAt: number } | undefined): void {
    this.#run = run;
    if (!stored) return;
    const now = this.now() + MAX_SKEW_MS;
    if (now < stored.begunAt) this.#disk = DISK.contradicts;
    else if (now >= stored.stampedAt) this.#disk = DISK.fits;
    else if (stored.stampedAt < now + FOREIGN_MS) this.#disk = DISK.contradicts;
  }

  now(): number {
    const wall = this.#runtime.now();
    return wall === this.#wall && !this.overruled ? wall : this.#read(wall);
  }

  report(): TimeReport {
    const time = this.#read(this.#runtime.now());
    const monotonic = this.#runtime.monotonic();
    return {
      time,
      wall: this.#wall,
      ageMs: monotonic - this.#since,
      trust: this.#trust,
      disk: this.#disk,
      jumped: this.#trust === TRUST.none && !agree(this.#base, this.#soundBase, 0),
      vouched: monotonic < this.#vouchedUntil,
      established: this.#isEstablished(),
    };
  }

  /** Takes a peer's answer to what was sent `roundTripMs` ago. Returns whether that moved the time by a leap. */
  heard(link: object, peer: Location & { run: number }, report: TimeReport, roundTripMs: number): boolean {
    const sample = this.#readingOf(peer, peer.run, report, roundTripMs / 2);
    const known = this.#samples.get(link);
    const isVague = sample.errorMs > Math.max(PRECISE_MS, known?.errorMs ?? Infinity);
    const fits = (clock: 'time' | 'wall'): boolean =>
      agree(sample[clock], (known as ClockSample)[clock], sample.errorMs);
    if (isVague && fits('time') && fits('wall')) return false;
    // Before it is among the samples, since a jump until now was one of a node that was alone.
    const own = this.#readingOf(this.location, this.#run, this.report(), 0);
    this.#samples.set(link, sample);
    return this.#decide(own);
  }

  lost(link: object, saidGoodbye: boolean): void {
    this.now();
    const sample = this.#samples.get(link);
    this.#samples.delete(link);
    if (sample && !this.#sharesClock(sample) && !saidGoodbye)
      this.#accompaniedUntil = this.#runtime.monotonic() + REMEMBER_MS;
  }

  /** Called once each heartbeat, which also notices a clock that stands still. */
  beat(): void {
    const { vouched } = this.report();
    if (vouched && this.overruled) this.#vouchedUntil = this.#runtime.monotonic() + REMEMBER_MS;
  }

  #read(wall: number): number {
    const monotonic = this.#runtime.monotonic();
    const time = Math.round(monotonic + this.#base);
    this.#wall = wall;
    if (Math.abs(wall - time) > (this.overruled ? RETURN_MS : MAX_SKEW_MS)) {
      if (this.overruled) return time;
      if ([...this.#samples.values()].some((peer) => !this.#sharesClock(peer)) || monotonic < this.#accompaniedUntil) {
        this.overruled = true;
        this.onJump?.();
        return time;
      }
      this.#trust = TRUST.none;
      if (!isPlausible(time)) this.#soundBase = wall - monotonic;
    }
    this.overruled = false;
    this.#base = wall - monotonic;
    return wall;
  }

  #readingOf({ machine, process }: Location, run: number, report: TimeReport, errorMs: number): ClockSample {
    const at = this.#runtime.monotonic() - errorMs;
    const { trust, disk, jumped, vouched, established } = report;
    const [time, wall, since] = [report.time - at, report.wall - at, at - report.ageMs];
    return { machine, process, run, trust, disk, jumped, vouched, established, time, wall, since, errorMs };
  }

  /** Such a peer is no witness to a jump, so that the nodes of one process follow a test's fake clock together. */
  #sharesClock({ machine, process }: Location): boolean {
    return machine === this.location.machine && process === this.location.process;
  }

  #decide(own: ClockSample): boolean {
    const monotonic = this.#runtime.monotonic();
    const fresh = (peer: ClockSample): ClockSample =>
      this.#sharesClock(peer)
        ? { ...peer, wall: own.wall, time: peer.time === peer.wall ? own.wall : peer.time }
        : peer;
    const peers = [...new Map([...this.#samples.values()].map((peer) => [peer.run, fresh(peer)])).values()];
    const { time, errorMs, trust } = vote([own, ...peers], monotonic);
    const leaps = !agree(own.time, time, errorMs);
    if (leaps || (this.overruled && Math.abs(own.time - time) > errorMs + DRIFT_MS)) {
      this.#base = time;
      this.overruled = true;
      this.#read(this.#wall);
    }
    if (leaps) {
      this.#soundBase = time;
      this.#disk = DISK.none;
    }
    this.#trust = Math.max(trust, leaps ? TRUST.none : this.#trust);
    for (const peer of peers) {
      const vouches = peer.machine !== own.machine || (peer.vouched && this.overruled);
      if (vouches && agree(peer.time, this.#base, peer.errorMs)) this.#vouchedUntil = monotonic + REMEMBER_MS;
    }
    return leaps;
  }
}
