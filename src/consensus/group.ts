import { TablemeshError } from '../base/error.js';
import { majorityOf } from '../base/majority.js';
import { isOnSameHost } from '../base/process-identity.js';
import type { Cancel } from '../base/runtime.js';
import { keepsName } from '../cluster/hello.js';
import type { Link } from '../cluster/link.js';
import {
  GROUP_MESSAGES,
  type GroupId,
  type GroupMessage,
  isRaftMessage,
  type Profile,
  type Snapshot,
  type Status,
  type StoredGroup,
  type Survivor,
} from '../codec/group-messages.js';
import type { Message } from '../codec/messages.js';
import { Ballots, ballotOf } from './ballots.js';
import { type Authority, beatOf, type GroupHost, LAPSE } from './host.js';
import { Leadership } from './leadership.js';
import type { Lease } from './lease.js';
import type { Folder } from './log-file.js';
import { keepsVote } from './membership.js';
import { Peers, type Sender } from './peers.js';
import { isQuorum } from './raft/quorum.js';
import type { Raft } from './raft/raft.js';
import { isIndispensable, type Leaderless, successorOf } from './recovery.js';
import { type Outcome, Requests } from './requests.js';
import { Standing } from './standing.js';
import { GroupState, TICKS_PER_BEAT } from './state.js';
import { Succession } from './succession.js';

/** How long a node that stops tries to give up its vote. */
const LEAVE_MS = 1000;
/** Between a leader's tries for the coordinator's lock. */
const RELOCK_MS = 50;
/** A running cluster has dialled a node that is back at its address within this many heartbeats. */
const SETTLE_BEATS = 3;

/** A node's part in the one Raft group of its cluster: joins Raft to links, timers and tables. Idle until it is needed. */
export class Group {
  readonly state: GroupState;
  readonly peers: Peers;
  readonly succession: Succession;
  /** Called when a lease begins or ends. */
  readonly leaseWatchers = new Set<() => void>();
  readonly #host: GroupHost;
  readonly #standing: Standing;
  readonly #ballots: Ballots;
  readonly #requests: Requests;
  readonly #startedAt: number;
  readonly #beatMs: number;
  /** What each peer was last told. */
  readonly #told = new WeakMap<Link, Buffer>();
  #leadership: Leadership | undefined;
  #authority: Authority | undefined;
  #wants = false;
  #isStopped = false;
  /** Its writes are being stamped anew, under a new group. */
  #isRestamping = false;
  /** The run of the leader, and what else ends a request to it. */
  #leader = { run: 0, id: 0, term: 0, origin: 0, configuration: 0 };
  #lastSender = { id: 0, run: 0 };
  #renewed = { at: -Infinity, flags: '', unansweredSince: Infinity };
  /** Those of the groups that this node has left, for its leader to adopt. */
  #roots: readonly number[] = [];
  /** From the leader. It waits for the tables to hold its data. */
  #install: { readonly from: number; readonly message: GroupMessage<'installSnapshot'> } | undefined;
  #pulledAt = -Infinity;
  #ticks = 0;
  #compactable = 0;
  #toldCommit = 0;
  #own: GroupMessage[] = [];
  #pumps = 0;
  #isReviewDue = false;
  #isCommitDue = false;
  #leaving: { readonly waiting: Set<() => void>; cancel?: Cancel } | undefined;
  #cancelTick: Cancel | undefined;
  #cancelTermination: Cancel | undefined;

  constructor(host: GroupHost) {
    const state = new GroupState(host);
    const peers = new Peers(host);
    const standing = new Standing(host, state, peers, {
      changed: () => {
        for (const watcher of this.leaseWatchers) watcher();
        host.runtime.defer(() => host.changed());
      },
      lapse: () => this.noQuorum('This node has lost its lease'),
      isUncontested: () => this.#isUncontested(),
    });
    const send = (run: number, message: GroupMessage): void => this.#send(run, message);
    const parts = {
      host,
      state,
      peers,
      standing,
      send,
      authority: () => this.#authority,
      status: () => this.#asSurvivor(),
    };
    this.#host = host;
    this.state = state;
    this.peers = peers;
    this.#standing = standing;
    this.#startedAt = host.runtime.monotonic();
    this.#beatMs = beatOf(host.settings);
    this.#requests = new Requests(host, state, peers, send);
    this.#ballots = new Ballots({
      ...parts,
      allows: (nodes, isForced) => this.succession.allows(nodes, isForced),
      announce: () => this.#announce(),
      lead: (group, snapshot) => {
        const raft = this.#enter(group, snapshot, true);
        if (state.mayVote) raft.lead();
      },
    });
    this.succession = new Succession({
      ...parts,
      ballots: this.#ballots,
      pull: (link) => this.#pull(link),
      enter: (group, snapshot, asFounder) => this.#enter(group, snapshot, asFounder),
      review: () => this.#review(),
    });
  }

  /** Locks and tasks last only while it is held. */
  get lease(): Lease | undefined {
    return this.#standing.lease;
  }

  get hasLeader(): boolean {
    return this.#leader.run !== 0;
  }

  get isWanted(): boolean {
    return this.#wants;
  }

  /** Why a call is not worth waiting for. */
  get refusal(): string | undefined {
    const { expectedNodes, settings, recoversAlone } = this.#host;
    const { succession } = this;
    if (!this.#host.isReady()) return undefined;
    if (this.#isOutnumbered())
      return `it needs ${majorityOf({ expectedNodes })} of the ${expectedNodes} expected nodes, and sees ${this.peers.links.length + 1}`;
    const isHopeless =
      succession.isStuck &&
      succession.vouchers === 0 &&
      succession.verdict?.kind !== 'old' &&
      !recoversAlone &&
      !this.#authority;
    return isHopeless && succession.leaderlessMs >= settings.downAfterMs ? succession.reason : undefined;
  }

  /** `subject` is completed by the reason. */
  noQuorum(subject: string, given?: string): TablemeshError {
    const { state, succession } = this;
    const own = this.#host.isReady() ? state.file?.failure?.message.replace(/\.$/, '') : 'the node is still joining';
    const reason =
      this.refusal ?? own ?? (this.hasLeader ? given || 'the leader has not answered in time' : succession.reason);
    const more =
      reason === this.refusal && succession.isStuck && reason !== succession.reason ? `, and ${succession.reason}` : '';
    return new TablemeshError('NO_QUORUM', `${subject}: ${reason}${more}.`);
  }

  open(folder: Folder): void {
    this.state.open(folder, () => this.#pump());
    if (this.state.isRestored) this.#wake();
  }

  /** See {@link GroupState.absorb}. */
  absorb(stored: StoredGroup): boolean {
    this.#wake();
    return this.state.absorb(stored);
  }

  /** Something on this node needs the group, which is founded if there is none. */
  want(authority?: Authority): void {
    this.#wants = true;
    this.#authority ??= authority;
    this.#wake();
  }

  /** The operator vouches that the missing nodes are gone, until the result is called. */
  vouch(): Cancel {
    this.succession.vouchers++;
    this.#wake();
    return () => this.succession.vouchers--;
  }

  /** Sends a batch of calls to the leader. Only while {@link hasLeader}, and one at a time. */
  ask(body: Buffer, done: (outcome: Outcome) => void): void {
    const { run, term } = this.#leader;
    const isRelayed = run !== this.#host.run && !this.peers.linkTo(run);
    const ticks = TICKS_PER_BEAT * (isRelayed ? 2 : this.#host.settings.downAfterMs / this.#beatMs);
    this.#requests.ask(run, { kind: 'request', term, isCoordinated: this.#authority !== undefined, body }, ticks, done);
    if (run === this.#host.run) this.#pump();
  }

  /** See {@link Requests.flush}. */
  flush(): ((link: Link) => boolean) | undefined {
    return this.#requests.flush();
  }

  linked(link: Link): void {
    this.peers.linked(link);
    if (!this.#cancelTick) return;
    this.#announce();
    this.changed();
  }

  unlinked(link: Link): void {
    this.peers.unlinked(link);
    this.#requests.unlinked(link);
    if (!this.#cancelTick) return;
    if (this.hasLeader && !this.peers.isReachable(this.#leader.run)) this.state.raft?.stepDown();
    if (this.#isOutnumbered()) this.lease?.end(this.noQuorum('This node has lost its lease'));
    this.#review();
  }

  receive(link: Link, envelope: Message<'group'>): void {
    if (this.#isStopped || !this.peers.receive(link, envelope)) return;
    const message = GROUP_MESSAGES.decode(envelope.body);
    if (message.kind === 'status') {
      this.peers.heardStatus(link, message);
      this.#wake();
    } else if (message.kind === 'propose') {
      this.#ballots.proposed(link, message.ballot, this.#status(true));
      this.changed();
    } else if (message.kind === 'promise') {
      this.#ballots.promised(link, message);
      this.changed();
    } else if (message.kind === 'flush' || message.kind === 'flushed') {
      this.#requests.flushing(link, message);
    } else {
      this.#handle(envelope.from, envelope, message);
    }
    this.#pump();
  }

  /** The tables may hold more than they did. */
  advanced(): void {
    if (!this.#cancelTick) return;
    this.#pump();
    if (this.#ballots.id !== 0) this.changed();
  }

  /** The node, a peer or the coordinator has changed. */
  changed(): void {
    if (this.#isReviewDue || !this.#cancelTick) return;
    this.#isReviewDue = true;
    this.#host.runtime.defer(() => {
      this.#isReviewDue = false;
      this.#review();
    });
  }

  /** A value was erased that the log may hold. */
  erased(): void {
    this.state.file?.erased(this.state.raft?.log.lastIndex ?? 0);
  }

  /** For a node that has led alone under a wrong time. Call the result once its tables are stamped anew, and stored. */
  restamping(): () => void {
    const { state } = this;
    this.#isRestamping = true;
    state.raft?.stepDown();
    this.#pump();
    return () => {
      const own = this.#status(true) as Leaderless;
      this.#isRestamping = false;
      this.#ballots.lead(ballotOf(successorOf([own], this.#host.runtime.randomId()), [own.self]));
      this.#review();
    };
  }

  /** Hands over the lead, and gives up the vote if the others can do without it. Calls `done` within a second. */
  leave(done: () => void): void {
    const leaving = this.#leaving ?? { waiting: new Set() };
    this.#leaving = leaving;
    leaving.waiting.add(done);
    if (this.#hasLeft()) {
      this.#left();
      return;
    }
    leaving.cancel ??= this.#host.runtime.after(LEAVE_MS, () => this.#left());
    this.#review();
  }

  stop(): void {
    const { raft, file } = this.state;
    if (this.#isStopped) return;
    this.#isStopped = true;
    this.#cancelTick?.();
    this.#cancelTick = undefined;
    this.#cancelTermination?.();
    this.succession.stop();
    this.#left();
    this.#requests.lose();
    if (raft && file?.holdsErased) {
      raft.log.compact(this.state.applied);
      this.state.keep();
    }
    file?.close();
  }

  get #sender(): Sender {
    return { group: this.state.origin, member: this.state.id };
  }

  /** A restored node waits until it is ready, by when it has met any copy of its folder. */
  get #active(): Raft | undefined {
    const { state } = this;
    const isHeld = state.promises.length > 0 || this.#isRestamping || (state.isRestored && !this.#host.isReady());
    return isHeld || !state.holdsSnapshot ? undefined : state.raft;
  }

  #isOutnumbered(): boolean {
    const { expectedNodes, mesh } = this.#host;
    return (mesh?.links.size ?? 0) + 1 < majorityOf({ expectedNodes });
  }

  /** It leads, and nobody can be elected without it. So a process that is alone keeps its locks through a stall. */
  #isUncontested(): boolean {
    const { raft, id } = this.state;
    const { recoversAlone, expectedNodes } = this.#host;
    if (raft?.role !== 'leader' || this.#isStopped) return false;
    const { configurations, configuration } = raft.log;
    const mayForce = recoversAlone || this.#authority || expectedNodes > 1;
    return mayForce
      ? configuration.members.length === 1 && expectedNodes <= 1
      : isIndispensable(id, configurations, () => false);
  }

  #wake(): void {
    if (this.#isStopped) return;
    if (!this.#cancelTick) this.#scheduleTick();
    this.changed();
  }

  #scheduleTick(): void {
    this.#cancelTick = this.#host.runtime.after(this.#beatMs / TICKS_PER_BEAT, () => {
      this.#scheduleTick();
      this.#host.log.guard('The consensus group', () => this.#tick());
    });
  }

  #tick(): void {
    const { state } = this;
    this.#active?.tick();
    this.#leadership?.tick();
    this.#requests.tick();
    if (++this.#ticks % TICKS_PER_BEAT === 0 && !this.#isRestamping) {
      // A heartbeat's worth is kept, so that a new leader need not have its followers pull.
      state.raft?.log.compact(Math.min(this.#compactable, state.applied, this.#leadership?.dispensable ?? Infinity));
      this.#compactable = state.applied;
      state.file?.beat(state.raft);
    }
    this.#review();
  }

  #enter(group: GroupId, snapshot: Snapshot, asFounder: boolean): Raft {
    const { state } = this;
    const { log, mesh } = this.#host;
    const before = state.group;
    if (state.raft?.leader && before) {
      log.warn('Met another group, and joined it. Atomic calls that the two answered apart may contradict each other');
      this.#roots = before.roots;
    }
    if (!asFounder) this.#ballots.cancel();
    this.#install = undefined;
    this.#compactable = 0;
    const raft = state.enter(group, snapshot);
    this.#standing.entered(asFounder);
    log.info('Entered a group', { generation: group.generation });
    mesh?.refuseOld();
    this.changed();
    return raft;
  }

  #pull(link: Link | undefined): void {
    const { replicator, runtime } = this.#host;
    const peer = link && replicator.peers.get(link.origin);
    if (!peer || replicator.pulls.current || runtime.monotonic() - this.#pulledAt < this.#beatMs / TICKS_PER_BEAT)
      return;
    this.#pulledAt = runtime.monotonic();
    replicator.pulls.request(peer);
  }

  #send(run: number, message: GroupMessage): void {
    if (run === this.#host.run) this.#own.push(message);
    else this.peers.send(run, this.#sender, message);
  }

  #handle(run: number, { group, member }: Sender, message: GroupMessage): void {
    const raft = group === this.state.origin ? this.#active : undefined;
    const leadership = raft && this.#leadership;
    if (message.kind === 'request') {
      if (leadership) leadership.request(run, message);
      else this.#send(run, { kind: 'refusal', id: message.id, reason: '' });
    } else if (message.kind === 'refusal' || (raft && message.kind === 'reply')) {
      this.#requests.answered(message);
    } else if (message.kind === 'renew') {
      leadership?.renew(run, message);
    } else if (raft && message.kind === 'lease') {
      const { hasSynced } = this.#standing;
      this.#lastSender = { id: member, run };
      this.#renewed.unansweredSince = Infinity;
      raft.heard(member, message.term);
      this.#standing.granted(message);
      if (hasSynced !== this.#standing.hasSynced) this.changed();
    } else if (raft && message.kind === 'installSnapshot') {
      this.#install = { from: member, message };
      this.changed();
    } else if (raft && isRaftMessage(message)) {
      raft.step(member, message);
      this.#lastSender = { id: member, run };
      this.#noteLeader(raft);
      if (message.kind === 'append') this.#renew(0.6);
    }
  }

  /** The one way from any event to its effects: stores, applies, decides and sends, until nothing is left. */
  #pump(): void {
    if (this.#isStopped || this.#pumps++ > 0) return;
    try {
      for (let seen = 0; seen < this.#pumps; ) {
        seen = this.#pumps;
        for (const message of this.#own.splice(0)) this.#handle(this.#host.run, this.#sender, message);
        if (this.#step() || this.#own.length > 0) this.#pumps++;
      }
    } finally {
      this.#pumps = 0;
    }
    this.#host.changed();
  }

  /** Returns whether there is more to do. */
  #step(): boolean {
    const { state } = this;
    const raft = this.#active;
    const install = this.#install;
    if (raft && install && state.covers(state.origin, install.message.snapshot.stamp)) {
      this.#install = undefined;
      raft.step(install.from, install.message);
    }
    const isStored = !raft || state.save(raft);
    if (raft && !isStored && raft.role !== 'follower') raft.stepDown();
    this.#noteLeader(raft);
    if (raft) state.apply(raft);
    const hasAppended = this.#leadership?.advance() ?? false;
    if (raft) this.#drain(raft, isStored, false);
    this.#requests.check();
    if (raft && this.#leadership?.isIdle && raft.log.commit !== this.#toldCommit && !this.#isCommitDue) {
      // After the reply, and only if no further append has told them by then.
      this.#isCommitDue = true;
      this.#host.runtime.defer(() => {
        this.#isCommitDue = false;
        this.#toldCommit = raft.log.commit;
        if (raft === this.#leadership?.raft && !this.#isStopped) this.#drain(raft, true, true);
      });
    }
    return hasAppended;
  }

  #drain(raft: Raft, isStored: boolean, tellsCommit: boolean): void {
    for (const [id, message] of raft.drain(tellsCommit))
      if (isStored || message.kind === 'appended') this.peers.send(this.#runOf(id), this.#sender, message);
  }

  /** A folder keeps its id from run to run, so the recorded run counts only while it can be reached. */
  #runOf(id: number): number {
    if (id === this.state.id) return this.#host.run;
    if (id === this.#leader.id && this.#leader.run !== 0) return this.#leader.run;
    const recorded = this.state.raft?.log.configuration.members.find((member) => member.id === id)?.run ?? 0;
    if (this.peers.isReachable(recorded)) return recorded;
    if (id === this.#lastSender.id) return this.#lastSender.run;
    return [...this.peers.statuses.values()].find(({ self }) => self.id === id)?.self.run ?? 0;
  }

  #noteLeader(raft: Raft | undefined): void {
    const { state } = this;
    const { id, term, origin, configuration } = this.#leader;
    const committed = raft ? raft.log.configurationIndex * (raft.log.commit < raft.log.configurationIndex ? -1 : 1) : 0;
    const isSame = id === (raft?.leader ?? 0) && term === (raft?.term ?? 0) && origin === state.origin;
    if (
      isSame &&
      configuration === committed &&
      this.#leadership?.raft === (raft?.role === 'leader' ? raft : undefined)
    )
      return;
    this.#leader.configuration = committed;
    this.#standing.review();
    this.changed();
    if (isSame) return;
    this.#leadership?.end();
    this.#leader.run = 0;
    const isSender = raft?.leader === this.#lastSender.id;
    const run = raft?.leader ? (isSender ? this.#lastSender.run : this.#runOf(raft.leader)) : 0;
    this.#leader = {
      run,
      id: raft?.leader ?? 0,
      term: raft?.term ?? 0,
      origin: state.origin,
      configuration: committed,
    };
    const parts = { host: this.#host, state, peers: this.peers, authority: () => this.#authority };
    this.#leadership =
      raft?.role === 'leader'
        ? new Leadership({ ...parts, send: (to, message) => this.#send(to, message) }, raft)
        : undefined;
    this.#host.replicator.followed = run === 0 ? 0 : state.origin;
    if (this.#leadership) this.#host.log.info('This node leads', { term: raft?.term });
    this.#requests.leaderChanged(run);
    this.#renew(0);
  }

  /** All that need not follow each message at once. */
  #review(): void {
    if (this.#isStopped || this.#isRestamping) return;
    const { state, succession } = this;
    this.#dropCopiedId();
    succession.join();
    this.#ballots.review();
    const { raft } = state;
    if (raft) {
      raft.mayCampaign = this.#host.isReady();
      this.#host.mesh?.refuseOld();
      // A leader whose voters have ended need not wait out their silence.
      const mayAnswer = (voter: Profile): boolean => this.peers.isReachable(voter.run) || this.#runOf(voter.id) !== 0;
      if (this.#leadership && !isQuorum(raft.log.configurations, mayAnswer)) raft.stepDown();
      if (this.#install || !state.holdsSnapshot)
        this.#pull(this.peers.linkTo(this.#leader.run) ?? this.peers.anyIn(state.origin));
    }
    this.#standing.review();
    succession.review(this.#wants || succession.vouchers > 0);
    this.#leadership?.review();
    this.#pump();
    this.#renew(1.25);
    this.#pump();
    this.#announce();
    this.#authority?.want(this.#wantsAuthority());
    this.#watchTermination();
    if (this.#leaving && this.#hasLeft()) this.#left();
  }

  #wantsAuthority(): number | undefined {
    if (this.#leadership || this.#ballots.id !== 0) return RELOCK_MS;
    return this.succession.seeksAuthority ? LAPSE * this.#host.settings.downAfterMs : undefined;
  }

  /** A copied folder gives two nodes one id. The later of them takes a new one, and starts as a learner. */
  #dropCopiedId(): void {
    const { state } = this;
    const { mesh, runtime, log } = this.#host;
    const isOriginal = ([{ hello }, { self, isReady }]: [Link, Status]): boolean =>
      self.id === state.id &&
      keepsName({ ...(hello as Message<'hello'>), established: isReady }, mesh?.hello() as Message<'hello'>);
    if (![...this.peers.statuses].some(isOriginal)) return;
    log.warn("This node's dataDir is a copy of a running node's. It takes part as a new member");
    state.id = runtime.randomId();
    if (state.group && state.raft) this.#enter(state.group, state.raft.log.snapshotAt(state.applied), false);
    else state.keep();
  }

  /** Asks the leader for a lease, if the last renewal is this many heartbeats old or says what is no longer so. */
  #renew(beats: number): void {
    const { state } = this;
    const host = this.#host;
    const now = host.runtime.monotonic();
    const renewed = this.#renewed;
    const isEarly = now - renewed.at < beats * this.#beatMs;
    if ((isEarly && beats < 1) || !this.#active) return;
    const leader = this.#leader.run || this.peers.leaderOf(state.origin);
    const said = {
      isReady: host.isReady(),
      isLeaving: this.#leaving !== undefined,
      mayVote: state.mayVote,
      isFit: this.#authority?.isFit ?? true,
      hasSynced: this.#standing.hasSynced,
      roots: this.#roots,
    };
    const flags = JSON.stringify([
      said,
      leader,
      state.id,
      state.origin,
      this.#authority !== undefined,
      !this.peers.linkTo(leader),
    ]);
    if (leader === 0 || (isEarly && flags === renewed.flags)) return;
    const message = { kind: 'renew', self: this.#profile(), sentAt: now, ...said } as const;
    const direct = this.peers.linkTo(leader);
    if (leader === host.run) this.#own.push(message);
    else if (direct) this.peers.send(leader, this.#sender, message, direct);
    if (
      leader !== host.run &&
      (!direct || now - renewed.unansweredSince > this.#beatMs || direct.silentMs > 2 * host.settings.heartbeatMs)
    ) {
      const neighbour = this.peers.neighbourOf(leader);
      if (neighbour) this.peers.send(leader, this.#sender, message, neighbour);
    }
    this.#renewed = { at: now, flags, unansweredSince: Math.min(renewed.unansweredSince, now) };
  }

  #profile(): Profile {
    const { name, run, process, settings, expectedNodes } = this.#host;
    return {
      id: this.state.id,
      run,
      name,
      process: process.name(),
      socket: this.#host.socket(),
      hasFolder: this.state.file !== undefined,
      isCoordinated: this.#authority !== undefined,
      leaseMs: Math.ceil(settings.downAfterMs),
      expectedNodes,
    };
  }

  #asSurvivor(): Leaderless | undefined {
    const { state } = this;
    const mayPromise = !state.raft?.leader && this.#host.isReady() && state.mayVote && !this.#isRestamping;
    return mayPromise ? (this.#status(true) as Leaderless) : undefined;
  }

  /** `offers` adds what a peer needs to enter the group. */
  #status(offers: boolean): Status {
    const { state } = this;
    const { raft } = state;
    const leader = raft?.leader ? this.#leader.run : 0;
    return {
      self: this.#profile(),
      isReady: this.#host.isReady(),
      mayVote: state.mayVote,
      wants: this.#wants,
      group: state.group,
      leader,
      reachesLeader: this.peers.linkTo(leader) !== undefined,
      standsAside: this.succession.standsAside,
      ballot: this.#ballots.id,
      withdrawn: this.#ballots.withdrawn,
      snapshot: offers ? raft?.log.snapshotAt(Math.max(state.applied, raft.log.snapshot.index)) : undefined,
      survivor: raft?.leader ? undefined : this.#survivor(),
    };
  }

  #survivor(): Survivor {
    const { raft, holdsSnapshot, promises, retired } = this.state;
    const { runtime, settings, returns } = this.#host;
    return {
      configurations: raft?.log.configurations ?? [],
      lastTerm: raft?.log.last.term ?? 0,
      lastIndex: raft?.log.lastIndex ?? 0,
      holdsSnapshot,
      isInSync: this.#standing.isInSync,
      isNewcomer: this.#standing.isNewcomer,
      isSettled: runtime.monotonic() - this.#startedAt >= SETTLE_BEATS * settings.heartbeatMs,
      returns,
      promises,
      retired,
      ended: this.peers.ended,
      absent: raft ? [] : this.peers.absent,
    };
  }

  /** Tells each peer where this node stands, if that has changed. */
  #announce(): void {
    const { peers, state } = this;
    const links = peers.links.filter(({ version }) => version > 2);
    if (links.length === 0) return;
    const status = this.#status(true);
    const brief = GROUP_MESSAGES.encode({ kind: 'status', ...status, snapshot: undefined });
    let whole: Buffer | undefined;
    for (const link of links) {
      const isOutsider = status.snapshot !== undefined && peers.statuses.get(link)?.group?.id !== state.origin;
      // The snapshot moves with each call, and any one will do.
      const key = isOutsider ? Buffer.concat([brief, Buffer.from(`${this.#leader.configuration}`)]) : brief;
      if (this.#told.get(link)?.equals(key)) continue;
      this.#told.set(link, key);
      if (isOutsider) whole ??= GROUP_MESSAGES.encode({ kind: 'status', ...status });
      peers.send(link.run, this.#sender, isOutsider ? (whole as Buffer) : brief, link);
    }
  }

  /** On this host the end of a process can be proved. Beyond it, a voter that SIGTERM ends would be missed for good. */
  #watchTermination(): void {
    const { process } = this.#host;
    const isRemote = ({ self }: Status): boolean => !isOnSameHost(self.process, process.name());
    const isNeeded = this.state.raft?.isVoter === true && [...this.peers.statuses.values()].some(isRemote);
    if (isNeeded) this.#cancelTermination ??= process.atTermination((done) => this.leave(done));
    if (isNeeded || this.#leaving) return;
    this.#cancelTermination?.();
    this.#cancelTermination = undefined;
  }

  #hasLeft(): boolean {
    const { state, peers } = this;
    const raft = this.#active;
    if (!raft || peers.links.length === 0) return true;
    if (this.#leadership) return !this.#leadership.hasHeir;
    const { configurations, configuration } = raft.log;
    const isLinked = (member: Profile): boolean => peers.isReachable(member.run);
    const isVoter = configurations.some(({ members }) => members.some(({ id, isVoter }) => isVoter && id === state.id));
    if (!this.hasLeader) return !isVoter || !isQuorum(configurations, isLinked);
    return !isVoter || keepsVote(configuration, this.#profile(), isLinked);
  }

  #left(): void {
    const leaving = this.#leaving;
    leaving?.cancel?.();
    for (const done of leaving?.waiting ?? []) {
      leaving?.waiting.delete(done);
      done();
    }
    if (leaving) leaving.cancel = undefined;
  }
}
