import { type Condition, inQueue } from '../base/conditions.js';
import { TablemeshError } from '../base/error.js';
import { majorityOf } from '../base/majority.js';
import { checkOptions, invalidOption } from '../base/options.js';
import { DEFAULT_TIMEOUT_MS, WAIT_RULES, type WaitOptions, wait } from '../base/wait.js';
import type { Link } from '../cluster/link.js';
import type { Peer } from '../sync/peer.js';
import type { Probe } from '../sync/probe.js';
import type { Engine } from './engine.js';
import { FLUSH_RULES, type FlushOptions } from './options.js';

/** How long a store waits for a node that is still joining. It outlasts the wait for remembered members. */
const READY_TIMEOUT_MS = 60_000;
/** The milliseconds, or the round trips, for which an awaited write waits for a peer. */
const SPREAD_WAIT = [250, 3] as const;

/** Probes for `catchUp` that may be under way at once. Callers past that share the next. */
const MAX_PROBES = 16;

/** The `catchUp` calls that share one probe, which is sent after the last of them came. */
interface Round {
  probe?: Probe;
  callers: number;
}

/** The engine's conditions, as promises. */
export class Waits {
  readonly #engine: Engine;
  readonly #expectedNodes: number | undefined;
  readonly #hasDisk: boolean;
  #probes = 0;
  #nextRound: Round | undefined;
  /** The brief catch-up that is under way, and the one that callers who came since will share. */
  #catchingUp: Promise<void> | undefined;
  #nextCatchUp: Promise<void> | undefined;
  /** The brief flush that the callers of this turn of the event loop share. */
  #nextFlush:
    | { readonly patienceMs: number; readonly roundTrips: number; stamp: number; done: Promise<void> }
    | undefined;

  constructor(engine: Engine, expectedNodes: number | undefined, hasDisk: boolean) {
    this.#engine = engine;
    this.#expectedNodes = expectedNodes;
    this.#hasDisk = hasDisk;
  }

  until<Result>(
    call: string,
    options: WaitOptions,
    condition: Condition<Result>,
    advice?: () => string,
  ): Promise<Result> {
    return wait(call, options, (resolve, reject) => this.#engine.conditions.watch(condition, resolve, reject), advice);
  }

  /** Something happened that a condition of {@link until} may depend on. */
  recheck(): void {
    this.#engine.conditions.check();
  }

  /** Asks for acknowledgements. The condition holds once `copies` nodes have the writes so far. */
  flushed(copies: number | 'all', disk = false): Condition<number> {
    return inQueue(copies === 'all' && !disk ? 'flush' : `flush ${copies} ${disk}`, this.#engine.flush(copies, disk));
  }

  async ready(options?: WaitOptions): Promise<void> {
    await this.#untilCurrent(checkOptions('ready', options, WAIT_RULES), this.#engine.currency?.pending());
  }

  /** Nothing if the copy is current now. Else it waits for the join, or for the bounded catch-up after a stall. */
  current(options: WaitOptions = { timeoutMs: READY_TIMEOUT_MS }): Promise<void> | undefined {
    this.#engine.checkOpen();
    const isCurrent = this.#engine.currency?.pending();
    return isCurrent && this.#untilCurrent(options, isCurrent);
  }

  async flush(options?: FlushOptions): Promise<{ copies: number }> {
    const engine = this.#engine;
    const {
      acks = 'all',
      disk = false,
      timeoutMs = DEFAULT_TIMEOUT_MS,
      signal,
    } = checkOptions('flush', options, FLUSH_RULES);
    if (acks === 'majority' && this.#expectedNodes === undefined && engine.mesh) {
      throw invalidOption(
        "flush: acks 'majority' needs the expectedNodes option of createNode, which it is counted against.",
      );
    }
    if (disk && !this.#hasDisk)
      throw invalidOption('flush: disk needs the dataDir option of createNode, or --data-dir of tablemesh serve.');
    engine.checkOpen();
    const copies = acks === 'majority' ? majorityOf({ expectedNodes: this.#expectedNodes }) : acks;
    const stamp = engine.replica.lastStamp;
    const advice = (): string => `${this.#missing(stamp, copies)} The writes stand, and are still being sent.`;
    return { copies: await this.until('flush', { timeoutMs, signal }, this.flushed(copies, disk), advice) };
  }

  async catchUp(options?: WaitOptions): Promise<void> {
    const engine = this.#engine;
    const { timeoutMs = DEFAULT_TIMEOUT_MS, signal } = checkOptions('catchUp', options, WAIT_RULES);
    engine.checkOpen();
    this.#nextRound ??= { callers: 0 };
    const round = this.#nextRound;
    const probe = (): Probe => {
      if (round.probe) return round.probe;
      this.#nextRound = undefined;
      this.#probes++;
      round.probe = engine.replicator.probe();
      return round.probe;
    };
    const advice = (): string => (engine.ready ? `Still behind ${this.#names(probe().waitingFor)}.` : this.#joining());
    const caughtUp = inQueue('catchUp', () => (engine.isReady() && probe().waitingFor.length === 0) || undefined);
    round.callers++;
    try {
      if (engine.ready && this.#probes < MAX_PROBES) probe();
      await this.until('catchUp', { timeoutMs, signal }, caughtUp, advice);
    } finally {
      if (--round.callers === 0 && round.probe) {
        engine.replicator.abandon(round.probe);
        this.#probes--;
        // If it gave up, the next in line has yet to ask.
        this.recheck();
      }
    }
  }

  async recover(options?: WaitOptions): Promise<{ missing: string[] }> {
    const engine = this.#engine;
    const { group } = engine;
    const { timeoutMs = DEFAULT_TIMEOUT_MS, signal } = checkOptions('recover', options, WAIT_RULES);
    engine.checkOpen();
    const missing = new Set<string>();
    const hasLeader = (): true | undefined => {
      const old = [...(engine.mesh?.links.values() ?? [])].filter(({ isOld }) => isOld).map(({ name }) => name);
      if (old.length > 0)
        throw new TablemeshError('REJECTED', `Nodes of tablemesh 0.2.0 still run: ${old.join(', ')}. Close them.`);
      for (const name of group.succession.missing) missing.add(name);
      return (engine.isReady() && group.hasLeader) || undefined;
    };
    const withdraw = group.vouch();
    const advice = (): string => (engine.ready ? group.noQuorum('It has no leader').message : this.#joining());
    await this.until('recover', { timeoutMs, signal }, hasLeader, advice).finally(withdraw);
    if (missing.size > 0) engine.log.warn('Went on without missing voters, on request', { missing: [...missing] });
    return { missing: [...missing] };
  }

  /**
   * After a write that a caller awaits: whichever node the next request lands on has it, or knows to catch up. Like
   * `flush`, but it never fails, and gives up on a peer that has owed an answer for `givenMs`.
   */
  spread(givenMs?: number): Promise<void> {
    const [patienceMs, roundTrips] = givenMs === undefined ? SPREAD_WAIT : [givenMs, 0];
    const { replica, replicator, runtime } = this.#engine;
    if (replicator.peers.size === 0) {
      replica.journal?.commit();
      return Promise.resolve();
    }
    replicator.broadcast.askForAcks();
    if (this.#nextFlush?.patienceMs !== patienceMs || this.#nextFlush.roundTrips !== roundTrips) {
      const next = { patienceMs, roundTrips, stamp: 0, done: Promise.resolve() };
      const owing = (): Peer[] => [...replicator.peers.values()].filter(({ acked }) => acked < next.stamp);
      next.done = new Promise((resolve) =>
        runtime.defer(() => {
          if (this.#nextFlush === next) this.#nextFlush = undefined;
          replica.journal?.commit();
          resolve(this.#briefly(patienceMs, roundTrips, owing, 'ackDueSince'));
        }),
      );
      this.#nextFlush = next;
    }
    this.#nextFlush.stamp = replica.lastStamp;
    return this.#nextFlush.done;
  }

  /** Like `catchUp`, on the terms of {@link spread}. Callers that come while one is under way share the next. */
  catchUpBriefly(patienceMs: number, roundTrips = 0): Promise<void> {
    const { replicator, runtime } = this.#engine;
    if (replicator.peers.size === 0) return Promise.resolve();
    this.#nextCatchUp ??= (async () => {
      await (this.#catchingUp ?? new Promise<void>((resolve) => runtime.defer(resolve)));
      this.#nextCatchUp = undefined;
      const probe = replicator.probe();
      this.#catchingUp = this.#briefly(patienceMs, roundTrips, () => probe.waitingFor, 'probedSince');
      await this.#catchingUp;
      this.#catchingUp = undefined;
      replicator.abandon(probe);
    })();
    return this.#nextCatchUp;
  }

  async #untilCurrent(options: WaitOptions, isCurrent = (): boolean => true): Promise<void> {
    const condition = inQueue('ready', () => (this.#engine.isReady() && isCurrent()) || undefined);
    await this.until('ready', options, condition, () => `${this.#joining()} It goes on with that.`);
  }

  #joining(): string {
    return ['The node is still joining.', this.#engine.currency?.joining?.obstacle ?? []].flat().join(' ');
  }

  /** `owing` gives the peers that have yet to answer, and `since` says for how long each has owed that. */
  #briefly(
    patienceMs: number,
    roundTrips: number,
    owing: () => Peer[],
    since: 'ackDueSince' | 'probedSince',
  ): Promise<void> {
    const { conditions, runtime } = this.#engine;
    const startedAt = runtime.monotonic();
    return new Promise((resolve) => {
      let timer: NodeJS.Timeout | undefined;
      let timerAt = Infinity;
      const over = (): true | undefined => {
        const endOf = (peer: Peer): number =>
          Math.min(startedAt, peer[since]) + Math.max(patienceMs, roundTrips * peer.link.roundTripMs);
        const endsAt = Math.max(...owing().map(endOf));
        const leftMs = endsAt - runtime.monotonic();
        if (leftMs > 1 && endsAt === timerAt) return undefined;
        clearTimeout(timer);
        if (leftMs <= 1) return true;
        timerAt = endsAt;
        timer = setTimeout(() => {
          timerAt = Infinity;
          conditions.check();
        }, leftMs);
        return undefined;
      };
      conditions.watch(
        over,
        () => resolve(),
        () => resolve(),
      );
    });
  }

  #missing(stamp: number, copies: number | 'all'): string {
    const { group, ready, replicator } = this.#engine;
    const showsAnswers = group.flush();
    const behind = [...replicator.peers.values()].filter(
      ({ acked, link }) => acked < stamp || showsAnswers?.(link as Link) === false,
    );
    if (!ready) return this.#joining();
    if (copies !== 'all' && copies > replicator.peers.size + 1)
      return `It needs ${copies} nodes, and has ${replicator.peers.size + 1} online.`;
    return behind.length > 0 ? `No answer yet from ${this.#names(behind)}.` : 'The disk has not finished.';
  }

  #names(peers: readonly Peer[]): string {
    return peers.map(({ origin }) => this.#engine.mesh?.links.get(origin)?.name).join(', ');
  }
}
