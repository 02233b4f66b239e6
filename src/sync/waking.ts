import { AwakeClock } from '../base/awake-clock.js';
import type { Cancel, Runtime } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import type { Probe } from './probe.js';
import type { Replicator } from './replicator.js';

/** How long a catch-up waits for a peer that does nothing, or else this many round trips. */
const PATIENCE_MS = 1000;
const ROUND_TRIPS = 6;

/** The catch-up after one stall. */
export interface Wake {
  readonly stalledMs: number;
  /** How long it has lasted, less any further stall. */
  awakeMs: number;
  isOver: boolean;
}

interface Pending extends Wake {
  /** By the awake clock. */
  readonly startedAt: number;
  readonly probe: Probe;
  readonly patienceMs: number;
  /** The origins of peers whose links have ended since: they may have taken this node for dead. */
  readonly lost: Set<number>;
}

export interface WakingHost {
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly replicator: Replicator;
  /** A link is about to come up. */
  isLinking(): boolean;
  changed(): void;
}

/** Notices that this process stood still for so long that peers stopped waiting for it, and catches up with them. */
export class Waking {
  readonly #host: WakingHost;
  /** Absent while there is no peer to fall behind. */
  #clock: AwakeClock | undefined;
  #cancel: Cancel | undefined;
  /** The oldest first. A caller waits only for the last at its time, or a busy process would never answer. */
  #wakes: Pending[] = [];

  constructor(host: WakingHost) {
    this.#host = host;
  }

  /** The catch-up after the last stall, while it lasts. The stall may have ended in this very turn. */
  get wake(): Wake | undefined {
    this.#clock?.now();
    return this.#wakes.at(-1);
  }

  linked(): void {
    if (this.#clock) return;
    const { runtime, settings } = this.#host;
    const clock = new AwakeClock(runtime, settings.stallMs / 2, (stalledMs) => this.#woke(stalledMs, clock.now()));
    this.#clock = clock;
    this.#schedule(clock);
  }

  /** Before the replicator hears of it. */
  unlinked(origin: number, saidGoodbye: boolean): void {
    this.#clock?.now();
    if (!saidGoodbye) for (const { lost } of this.#wakes) lost.add(origin);
  }

  /** Ends the catch-ups that are complete, or have taken too long. */
  update(): void {
    if (this.#wakes.length === 0) return;
    const { replicator, settings } = this.#host;
    const { current } = replicator.pulls;
    const isMoving = this.#host.isLinking() || (current !== undefined && !current.isAudit && current.isMoving);
    for (const wake of this.#wakes) {
      const isBack = (origin: number): boolean => (replicator.peers.get(origin)?.pullsDone ?? 0) > 0;
      const isLate = wake.awakeMs >= Math.max(wake.patienceMs, isMoving ? settings.downAfterMs : 0);
      wake.isOver = isLate || (wake.probe.isOver && [...wake.lost].every(isBack));
      if (wake.isOver) replicator.abandon(wake.probe);
    }
    this.#wakes = this.#wakes.filter(({ isOver }) => !isOver);
  }

  stop(): void {
    this.#cancel?.();
    this.#clock = undefined;
  }

  #woke(stalledMs: number, startedAt: number): void {
    const { settings, replicator } = this.#host;
    const roundTripMs = Math.max(0, ...Array.from(replicator.peers.values(), ({ link }) => link.roundTripMs));
    this.#wakes.push({
      stalledMs,
      startedAt,
      awakeMs: 0,
      isOver: false,
      probe: replicator.probe(),
      patienceMs: Math.max(PATIENCE_MS, Math.min(ROUND_TRIPS * roundTripMs, settings.downAfterMs)),
      lost: new Set(this.#wakes.at(-1)?.lost),
    });
  }

  #schedule(clock: AwakeClock): void {
    const { runtime, settings, replicator } = this.#host;
    this.#cancel = runtime.after(settings.stallMs / 2, () => {
      const now = clock.tick();
      for (const wake of this.#wakes) wake.awakeMs = now - wake.startedAt;
      if (replicator.peers.size > 0 || this.#wakes.length > 0) this.#schedule(clock);
      else this.#clock = undefined;
      if (this.#wakes.length > 0) this.#host.changed();
    });
  }
}
