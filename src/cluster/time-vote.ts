import { MAX_SKEW_MS } from '../base/limits.js';

/** Node 20.19 is younger than the first of these, so no right clock is outside them. */
const EARLIEST_MS = Date.UTC(2025, 0);
const LATEST_MS = Date.UTC(2100, 0);

/** Who has agreed with a time: nobody, another node of the same machine, or another machine. */
export const TRUST = { none: 0, node: 1, machine: 2 } as const;
/** What a node's disk, if it holds rows, said of its clock at the start. */
export const DISK = { none: 0, fits: 1, contradicts: 2 } as const;

/** Which clock a node reads. The nodes of one process share theirs, and those of one machine usually do. */
export interface Location {
  readonly machine: string;
  readonly process: string;
}

/** What speaks for the time that a node keeps. */
export interface Evidence {
  readonly trust: number;
  readonly disk: number;
  /** It followed a jump of its clock while it was alone. */
  readonly jumped: boolean;
  /** Another machine has lately kept the same time. */
  readonly vouched: boolean;
  readonly established: boolean;
}

/** One node's clocks. Each time is given as its distance from this node's monotonic clock, so it does not age. */
export interface ClockSample extends Location, Evidence {
  readonly run: number;
  /** The time that it keeps, and what its own clock says. */
  readonly time: number;
  readonly wall: number;
  /** When it started, by this node's monotonic clock. */
  readonly since: number;
  /** How far off those three may be. */
  readonly errorMs: number;
}

export interface Verdict {
  readonly time: number;
  readonly errorMs: number;
  readonly trust: number;
}

export function isPlausible(timeMs: number): boolean {
  return timeMs >= EARLIEST_MS && timeMs < LATEST_MS;
}

export function agree(one: number, other: number, errorMs: number): boolean {
  return Math.abs(one - other) <= MAX_SKEW_MS + errorMs;
}

/** The time that the node of `samples[0]` should keep. The others are its peers. */
export function vote(samples: readonly ClockSample[], monotonic: number): Verdict {
  const plausible = (time: number): number => Number(isPlausible(time + monotonic));
  const most = majority(samples);
  if (most && plausible(most.time)) return most;
  const best = samples.reduce((one, other) =>
    (plausible(other.time) - plausible(one.time) || outranks(other, one)) > 0 ? other : one,
  );
  if (most && !plausible(best.time)) return most;
  const [own] = samples;
  if (plausible(own.wall) > plausible(best.time)) return { time: own.wall, errorMs: 0, trust: TRUST.none };
  // A node that only follows this time is no source for it, or two such would follow each other.
  const alike = samples.filter(({ time, errorMs }) => agree(time, best.time, errorMs + best.errorMs));
  const { time, errorMs } = alike.find(({ time, wall }) => time === wall) ?? alike[0];
  return { time, errorMs, trust: best.trust };
}

/** What most clocks say. A machine has one vote, which its nodes share. */
function majority(samples: readonly ClockSample[]): Verdict | undefined {
  const nodes = new Map<string, number>();
  for (const { machine } of samples) nodes.set(machine, (nodes.get(machine) ?? 0) + 1);
  const [own, ...peers] = samples;
  const centres = [...(own.time === own.wall ? [own] : []), ...peers.sort((one, other) => one.errorMs - other.errorMs)];
  for (const { wall, errorMs } of centres) {
    const camp = samples.filter((other) => agree(wall, other.wall, errorMs + other.errorMs));
    const votes = camp.reduce((sum, { machine }) => sum + 1 / (nodes.get(machine) as number), 0);
    if (camp.length < 2 || votes < nodes.size / 2 + 1e-6) continue;
    if (camp.some(({ machine }) => machine !== camp[0].machine)) return { time: wall, errorMs, trust: TRUST.machine };
    // The workers of a machine that was overruled agree with each other, and that proves nothing.
    if (!camp.some((other) => other.vouched && !agree(wall, other.time, errorMs + other.errorMs)))
      return { time: wall, errorMs, trust: TRUST.node };
  }
  return undefined;
}

/** Above 0 if the time of `one` is the better. Both nodes come to the same. */
function outranks(one: ClockSample, other: ClockSample): number {
  const trust = (sample: ClockSample): number =>
    sample.trust === TRUST.node && one.machine !== other.machine ? TRUST.none : sample.trust;
  // To move forward would end the rows of that disk for good, while to stay behind can be undone.
  const spared = (sample: ClockSample, rival: ClockSample): number =>
    Number(sample.disk === DISK.fits && (rival.disk === DISK.contradicts || sample.time < rival.time));
  const olderMs = other.since - one.since;
  return (
    trust(one) - trust(other) ||
    Number(other.jumped) - Number(one.jumped) ||
    spared(one, other) - spared(other, one) ||
    (Math.abs(olderMs) > 2 * (one.errorMs + other.errorMs) ? olderMs : 0) ||
    Number(one.established) - Number(other.established) ||
    other.run - one.run
  );
}
