import { malformed } from '../base/error.js';
import { MAX_NAME_LENGTH, MAX_SKEW_MS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import type { Message } from '../codec/messages.js';
import { stampAt } from '../replica/clock.js';
import type { Replica } from '../replica/replica.js';
import { VersionVector } from '../replica/version-vector.js';
import type { Target } from './dialer.js';
import type { Link } from './link.js';
import type { ClusterTime } from './time.js';
import { isPlausible } from './time-vote.js';

const MAX_MET = 256;
/** An intro names this many of the last writers, and of the first: nodes with any history in common share one. */
const NAMED_WRITERS = 1024;

/** How much a node brings: nothing, only rows that this run wrote, or more than that. */
const PAST = { none: 0, ownRows: 1, more: 2 } as const;

export interface IntroductionHost {
  readonly replica: Replica;
  readonly log: Log;
  /** It is still trying the addresses that it was given. */
  isLooking(): boolean;
  /** Whether discovery names that address now. */
  isDiscovered(address: string): boolean;
  /** A peer has given or confirmed the time. */
  confirmTime(): void;
  /** Gives the writes so far new stamps, and the node a new origin. */
  restamp(): void;
  /** Calls `then` once the disk holds what a restamp made. */
  whenStored(then: () => void): void;
}

/** What two members settle before they link: whether they are of one cluster, and what time it is. */
export class Introductions {
  readonly time: ClusterTime;
  readonly #host: IntroductionHost;
  /** The origin that this run began with. */
  readonly #run: number;
  /** The origins of the nodes that it has had a link to, the latest last. */
  readonly #met = new Set<number>();

  constructor(host: IntroductionHost, time: ClusterTime) {
    this.#host = host;
    this.time = time;
    this.#run = host.replica.origin;
  }

  intro(): Message<'intro'> {
    const { replica } = this.#host;
    const history = this.#history(replica.seen.ends(NAMED_WRITERS, NAMED_WRITERS));
    const hasCleared = (): boolean => [...replica.tables()].some(({ marks }) => marks.floor > 0);
    const past =
      history.size > 1 + [...replica.alsoOwn.values()].filter((stamp) => stamp === 0).length || hasCleared()
        ? PAST.more
        : replica.hasWritten
          ? PAST.ownRows
          : PAST.none;
    const looking = this.#host.isLooking();
    return { kind: 'intro', run: this.#run, ...this.time.location, past, looking, history: history.encode() };
  }

  report(): Message<'time'> {
    return { kind: 'time', ...this.time.report(), stamp: this.#host.replica.clock.shared };
  }

  /**
   * Whether the link may go on, given the other's intro. `target` is what this node dialled. An address that was only
   * learned may have passed to another cluster, whose clears would empty this one's tables.
   */
  recognizes(link: Link, target: Target | undefined): boolean | 'later' {
    const { machine, process, past, looking, history } = link.intro as Message<'intro'>;
    if (machine.length > MAX_NAME_LENGTH || process.length > MAX_NAME_LENGTH) throw malformed('an intro is too long');
    if (!target?.learned || target.seed || this.#host.isDiscovered(target.address)) return true;
    const own = this.#history(this.#host.replica.seen);
    if ([...VersionVector.decode(history)].some(([origin]) => own.get(origin) > 0)) return true;
    if (looking && past !== PAST.more) return 'later';
    if (past === PAST.none || (past === PAST.ownRows && link.name === target.name)) return true;
    this.#host.log.warn('A learned address now leads to nodes with no history in common. Not joining them', {
      address: target.address,
      peer: link.name,
    });
    return false;
  }

  /** Takes the time of a node that is about to link. Calls `then` unless this node must begin its handshakes anew. */
  meet(link: Link, report: Message<'time'>, roundTripMs: number, then: () => void): void {
    const { clock, runtime, hasWritten } = this.#host.replica;
    const { latest, paced, history } = clock;
    const leapt = this.heard(link, report, roundTripMs);
    const now = runtime.now();
    this.#host.confirmTime();
    if (history) clock.observe(clock.resumedAt(now));
    const future = stampAt(now + MAX_SKEW_MS);
    const ownAreAhead = latest > Math.max(future, clock.paced + stampAt(MAX_SKEW_MS));
    const theirsAreAhead = report.stamp > Math.max(future, paced);
    const wasBehind = isPlausible(now) && history?.moments.some(({ time }) => !isPlausible(time));
    if (history && hasWritten && (leapt || ownAreAhead || theirsAreAhead || wasBehind)) {
      this.#host.restamp();
      return;
    }
    if (history && !hasWritten) clock.rewind(0);
    clock.history = undefined;
    this.#host.whenStored(then);
  }

  /** Returns whether this node's time leapt. */
  heard(link: Link, report: Message<'time'>, roundTripMs: number): boolean {
    const { replica, log } = this.#host;
    const leapt = this.time.heard(link, link.intro as Message<'intro'>, report, roundTripMs);
    if (leapt) log.warn("Took the cluster's time", { ownClockAheadMs: this.time.offsetMs });
    replica.clock.observe(report.stamp);
    return leapt;
  }

  linked({ origin }: Link): void {
    this.#host.replica.clock.history = undefined;
    this.#met.delete(origin);
    this.#met.add(origin);
    if (this.#met.size > MAX_MET) this.#met.delete(this.#met.values().next().value as number);
  }

  /** These writers, the runs that this node has met, and itself. */
  #history(writers: VersionVector): VersionVector {
    const { origin } = this.#host.replica;
    const history = new VersionVector(writers);
    for (const known of [origin, ...this.#met]) history.raise(known, 1);
    return history;
  }
}
