import { majorityOf } from '../base/majority.js';
import type { Cancel } from '../base/runtime.js';
import type { Link } from '../cluster/link.js';
import type { GroupId, Snapshot, Status } from '../codec/group-messages.js';
import type { Announcer } from './announcer.js';
import type { Ballots } from './ballots.js';
import { beatOf, type GroupHost, LAPSE } from './host.js';
import { expectedOf } from './membership.js';
import { votersOf } from './raft/quorum.js';
import { areRelated, compareGroups, compareLogs, judge, type Leaderless, latestOf, type Verdict } from './recovery.js';
import type { Self } from './self.js';
import type { Standing } from './standing.js';

export interface SuccessionEvents {
  /** Has the tables catch up with that peer, unless they are doing so. */
  pull(link: Link): void;
  enter(group: GroupId, snapshot: Snapshot, asFounder: boolean): void;
  changed(): void;
}

/** Between the turns of two nodes that would each campaign or found, beside their round trips. */
const SLOT_MS = 25;
const MAX_NAMED = 8;
const RECOVER = 'If they are gone for good, run `tablemesh recover`';

function list(names: readonly string[]): string {
  return (
    names.slice(0, MAX_NAMED).join(', ') + (names.length > MAX_NAMED ? ` and ${names.length - MAX_NAMED} more` : '')
  );
}

/** How a node comes by a leader: it joins a peer's group, campaigns in its own, founds one, or says what it waits for. */
export class Succession {
  /** Absent while it has a leader, or a peer of its group has. */
  verdict: Verdict | undefined;
  /** A peer has a leader in a group that this node may not join. */
  standsAside = false;
  /** Callers of `recover`, who vouch that the missing nodes are gone. */
  vouchers = 0;
  readonly #self: Self;
  readonly #standing: Standing;
  readonly #announcer: Announcer;
  readonly #ballots: Ballots;
  readonly #events: SuccessionEvents;
  readonly #host: GroupHost;
  /** By the monotonic clock. */
  #leaderlessSince: number | undefined;
  #outlivedSince: number | undefined;
  #turnAt: number | undefined;
  #notBefore = 0;
  #gatheredAt = -Infinity;
  /** When a peer was last seen that was still joining, and so may be one of the missing. */
  #arrivedAt = -Infinity;
  #tries = 0;
  #term = 0;
  #cancelTurn: Cancel | undefined;

  constructor(self: Self, standing: Standing, announcer: Announcer, ballots: Ballots, events: SuccessionEvents) {
    this.#self = self;
    this.#host = self.host;
    this.#standing = standing;
    this.#announcer = announcer;
    this.#ballots = ballots;
    this.#events = events;
  }

  get leaderlessMs(): number {
    const now = this.#host.runtime.monotonic();
    return this.#self.leader === 0 ? now - (this.#leaderlessSince ?? now) : 0;
  }

  /** The nodes that it waits for. */
  get missing(): string[] {
    return this.isStuck && this.verdict && 'missing' in this.verdict ? [...this.verdict.missing].sort() : [];
  }

  /** Only a node that returns, or a person, can end the wait. */
  get isStuck(): boolean {
    return this.#self.leader === 0 && (this.standsAside || (this.verdict !== undefined && 'missing' in this.verdict));
  }

  /** It has been stuck for so long, with nothing that would go on by itself, that calls need not wait. */
  get isHopeless(): boolean {
    const { host, authority } = this.#self;
    const mayEnd = this.vouchers > 0 || this.verdict?.kind === 'old' || host.recoversAlone || authority;
    const isCalm = host.runtime.monotonic() - this.#arrivedAt >= host.settings.downAfterMs;
    return this.isStuck && !mayEnd && isCalm && this.leaderlessMs >= host.settings.downAfterMs;
  }

  /** Why there is no leader, to follow a colon. */
  get reason(): string {
    const names = list(this.missing);
    const kind = this.verdict?.kind;
    if (this.standsAside)
      return 'its peers have a leader in another group than its own, which may live on. If that is gone for good, run `tablemesh recover` on this node';
    if (kind === 'voters') return `too few voters are online. Missing: ${names}. ${RECOVER}`;
    if (kind === 'old')
      return `nodes of tablemesh 0.2.0 run, or went without a goodbye: ${names}. Close them. ${RECOVER}`;
    if (kind === 'absent')
      return `too few nodes are online to found a group.${names && ` Missing: ${names}.`} ${RECOVER}`;
    return 'no leader has been elected yet';
  }

  stop(): void {
    this.#cancelTurn?.();
  }

  /** Enters a peer's group if it should, once the tables hold what that has committed. */
  join(): void {
    const { state, peers } = this.#self;
    const latest = latestOf(state.group, state.promises);
    const hasLeader = Boolean(state.raft?.leader);
    const isFree = !hasLeader && (this.#isForced() || (this.#standing.isNewcomer && state.promises.length === 0));
    const mayJoin = ({ group, leader }: Status): boolean => {
      // Or it would go back and forth between the two, and never hear from either leader.
      if (isFree && this.#hearsOfLeader()) return leader !== 0 && compareGroups(group, state.group) > 0;
      if (!latest || (isFree && leader !== 0)) return true;
      return compareGroups(group, latest) >= 0 && (areRelated(group as GroupId, latest) || (hasLeader && leader !== 0));
    };
    const offers = [...peers.statuses].filter(
      ([, { group, snapshot }]) => group && snapshot && group.id !== state.origin,
    );
    const [offer] = offers
      .filter(([, status]) => mayJoin(status))
      .sort(
        ([, one], [, other]) =>
          Math.sign(other.leader) - Math.sign(one.leader) || compareGroups(other.group, one.group),
      );
    this.#releaseIfOutlived(latest);
    const isLed = ({ leader, group }: Status): boolean =>
      leader !== 0 && (group?.id !== state.origin || state.promises.length > 0);
    this.standsAside = !offer && !hasLeader && !state.raft?.isSole && [...peers.statuses.values()].some(isLed);
    if (hasLeader && offers.some(([, { leader }]) => leader !== 0)) this.#self.metAt = this.#host.runtime.monotonic();
    if (!offer) return;
    const [link, { group, snapshot }] = offer as [Link, { group: GroupId; snapshot: Snapshot }];
    if (state.raft && !state.covers(group.id, snapshot.stamp)) {
      this.#events.pull(link);
      return;
    }
    // It may have voted in that group before.
    if (compareGroups(group, state.group) < 0) state.id = this.#host.runtime.randomId();
    this.#events.enter(
      group,
      snapshot,
      state.promises.some((ballot) => ballot.group.id === group.id),
    );
  }

  review(): void {
    const { state, peers } = this.#self;
    const ballots = this.#ballots;
    const wants = this.#self.wants || this.vouchers > 0;
    const { raft } = state;
    const now = this.#host.runtime.monotonic();
    const own = this.#announcer.leaderless;
    if (raft && raft.term !== this.#term && this.#term !== 0) this.#notBefore = now + 4 * this.#slotMs();
    this.#term = raft?.term ?? 0;
    const isNeeded =
      this.#host.isReady() && !raft?.leader && (wants || raft !== undefined || state.promises.length > 0);
    this.#leaderlessSince = isNeeded ? (this.#leaderlessSince ?? now) : undefined;
    if (peers.links.some(({ isReady }) => !isReady)) this.#arrivedAt = now;
    const nodes = own && isNeeded && !this.#hearsOfLeader() ? this.#nodesWith(own) : undefined;
    this.verdict = nodes && this.#judge(nodes);
    const kind = this.verdict?.kind;
    if (kind === 'voters') this.#gather(now);
    const isForced = nodes !== undefined && this.#mayForce(nodes);
    const isTaken = ballots.id !== 0 || nodes?.some(({ ballot }) => ballot !== 0);
    if (
      !nodes ||
      isTaken ||
      (this.standsAside && kind !== 'elect') ||
      !(isForced || kind === 'elect' || kind === 'found')
    ) {
      this.#turnAt = undefined;
      if (!isNeeded) this.#tries = 0;
      return;
    }
    if (!this.#isMyTurn(nodes, isForced, now)) return;
    if (kind === 'elect' && !isForced) raft?.campaign();
    else ballots.start(nodes, isForced);
  }

  allows(nodes: readonly Leaderless[], isForced: boolean): boolean {
    return isForced ? !this.#hasOldPeer() : this.#judge(nodes).kind === 'found';
  }

  /** Whether this node should ask the coordinator for its lock, in order to go on without the missing. */
  get seeksAuthority(): boolean {
    const online = this.#self.peers.links.length + 1;
    const isEnough = online >= majorityOf({ expectedNodes: this.#host.expectedNodes });
    return this.isStuck && isEnough && this.#hasWaited();
  }

  /** A peer has a leader in this node's group. */
  #hearsOfLeader(): boolean {
    const { state, peers } = this.#self;
    return [...peers.statuses.values()].some(({ group, leader }) => leader !== 0 && group?.id === state.origin);
  }

  #hasWaited(): boolean {
    return this.leaderlessMs >= LAPSE * this.#host.settings.downAfterMs;
  }

  #hasOldPeer(): boolean {
    return this.#self.peers.links.some(({ isOld }) => isOld);
  }

  #isForced(): boolean {
    return (
      this.vouchers > 0 || (this.#hasWaited() && (this.#host.recoversAlone || this.#self.authority?.isHeld === true))
    );
  }

  #mayForce(nodes: readonly Leaderless[]): boolean {
    const isEnough =
      nodes.length >= expectedOf(nodes.map(({ self }) => self)) || this.vouchers > 0 || !this.#host.recoversAlone;
    return this.isStuck && !this.standsAside && this.#isForced() && isEnough && !this.#hasOldPeer();
  }

  #nodesWith(own: Leaderless): Leaderless[] {
    const latest = latestOf(own.group, own.survivor.promises);
    const others = [...this.#self.peers.statuses.values()].filter((status): status is Leaderless => {
      const theirs = status.survivor && latestOf(status.group, status.survivor.promises);
      const isKin = !latest || !theirs || areRelated(latest, theirs) || this.#isForced();
      return status.survivor !== undefined && status.mayPromise && isKin;
    });
    return [own, ...others.sort((one, other) => one.self.run - other.self.run)];
  }

  /** A peer that has yet to say where it stands is waited for. So is one that a first founding would leave out. */
  #judge(nodes: readonly Leaderless[]): Verdict {
    const { peers } = this.#self;
    const statuses = peers.links.filter(({ isOld }) => !isOld).map((link) => peers.statuses.get(link));
    const { isOnLoopback, ...surroundings } = this.#host.surroundings();
    // No network can split there, so while this node ran, any member that ran too would have had a link to it.
    const seesAll = surroundings.seesAll || (isOnLoopback && this.#standing.hasKeptWatch);
    const verdict = judge({ nodes, hasEnded: (run) => peers.hasEnded(run), peers: surroundings.peers, seesAll });
    const isFirst = nodes.every(({ group, survivor }) => !group && survivor.promises.length === 0);
    const isEarly = statuses.includes(undefined) || (isFirst && statuses.length >= nodes.length);
    if (verdict.kind !== 'found') return verdict;
    if (isEarly) return { kind: 'settle' };
    // Whoever took such a folder may still be loading it, and will go on with its group.
    const folders = isFirst ? this.#host.groupFolders() : [];
    return folders.length > 0 ? { kind: 'voters', missing: folders.map((folder) => `the node of ${folder}`) } : verdict;
  }

  #slotMs(): number {
    return SLOT_MS + 3 * Math.max(0, ...this.#self.peers.links.map(({ roundTripMs }) => roundTripMs));
  }

  /** The node with the most complete log goes first, and the others only if it fails. */
  #isMyTurn(nodes: readonly Leaderless[], isForced: boolean, now: number): boolean {
    const { runtime, settings } = this.#host;
    const [own] = nodes;
    const voters = own.survivor.configurations.flatMap(votersOf);
    const isElection = this.verdict?.kind === 'elect';
    const stands = ({ self, wants, group, isReady }: Leaderless): boolean =>
      isReady && (isElection ? voters.some(({ id }) => id === self.id) : wants || group !== undefined);
    const rivals = nodes.filter(stands).sort((one, other) => compareLogs(other, one) || one.self.run - other.self.run);
    const slotMs = this.#slotMs();
    const place = isForced ? 0 : Math.max(0, rivals.indexOf(own));
    this.#turnAt ??= Math.max(now, rivals.length > 1 ? this.#notBefore : 0) + place * slotMs;
    this.#cancelTurn?.();
    const isDue = now >= this.#turnAt;
    if (isDue) {
      const pauseMs = Math.min(2 * beatOf(settings), 2 * slotMs * 2 ** this.#tries++) + slotMs * rivals.length;
      this.#turnAt = this.#notBefore = now + pauseMs * (1 + (runtime.randomId() % 100) / 100);
    }
    this.#cancelTurn = runtime.after(Math.ceil(this.#turnAt - now), () => this.#events.changed());
    return isDue;
  }

  /** The missing voters may have left their folders beside this one's. A restart gets a moment to take its own. */
  #gather(now: number): void {
    const { settings, replicator } = this.#host;
    if (
      this.leaderlessMs < beatOf(settings) ||
      now - this.#gatheredAt < settings.downAfterMs ||
      replicator.pulls.current
    )
      return;
    this.#gatheredAt = now;
    this.#host.gather();
  }

  /**
   * A ballot that succeeded would have left an earlier group no quorum, so one that it outlives by this long has failed.
   * A node that was never in a group keeps none from a quorum, so for it any group with a leader will do.
   */
  #releaseIfOutlived(latest: GroupId | undefined): void {
    const { state, peers } = this.#self;
    const own = state.group;
    const now = this.#host.runtime.monotonic();
    const outlives = ({ group, leader }: Status): boolean =>
      leader !== 0 &&
      (!own ||
        (compareGroups(group, own) >= 0 && compareGroups(group, latest) < 0 && areRelated(group as GroupId, own)));
    const isOutlived = state.promises.length > 0 && [...peers.statuses.values()].some(outlives);
    this.#outlivedSince = isOutlived ? (this.#outlivedSince ?? now) : undefined;
    if (now - (this.#outlivedSince ?? now) < 3 * this.#host.settings.downAfterMs) return;
    state.promises = [];
    state.keep();
  }
}
