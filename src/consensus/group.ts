import { TablemeshError } from '../base/error.js';
import { majorityOf } from '../base/majority.js';
import type { Cancel } from '../base/runtime.js';
import { keepsName } from '../cluster/hello.js';
import type { Link } from '../cluster/link.js';
import { GROUP_MESSAGES, type GroupId, type Snapshot, type Status, type StoredGroup } from '../codec/group-messages.js';
import type { Message } from '../codec/messages.js';
import { Announcer } from './announcer.js';
import { Ballots, ballotOf } from './ballots.js';
import { Departure } from './departure.js';
import { Driver } from './driver.js';
import { type Authority, beatOf, type GroupHost, LAPSE } from './host.js';
import type { Lease } from './lease.js';
import type { Folder } from './log-file.js';
import { Peers } from './peers.js';
import type { Raft } from './raft/raft.js';
import { type Leaderless, successorOf } from './recovery.js';
import type { Outcome } from './requests.js';
import { Self } from './self.js';
import { Standing } from './standing.js';
import { GroupState, TICKS_PER_BEAT } from './state.js';
import { Succession } from './succession.js';

/** Between a leader's tries for the coordinator's lock. */
const RELOCK_MS = 50;

/** A node's part in the one Raft group of its cluster: joins its parts to links and timers. Idle until it is needed. */
export class Group {
  readonly self: Self;
  readonly succession: Succession;
  /** Called when a lease begins or ends. */
  readonly leaseWatchers = new Set<() => void>();
  readonly #host: GroupHost;
  readonly #standing: Standing;
  readonly #driver: Driver;
  readonly #announcer: Announcer;
  readonly #ballots: Ballots;
  readonly #departure: Departure;
  readonly #tickMs: number;
  #pulledAt = -Infinity;
  #joinedAt: number | undefined;
  /** Until then, too few of `expectedNodes` may only mean that the nodes are still starting. */
  #gathersUntil = Infinity;
  #isReviewDue = false;
  #isAwake = false;
  #cancelTick: Cancel | undefined;

  constructor(host: GroupHost) {
    const state = new GroupState(host);
    const self = new Self(host, state, new Peers(host, state));
    const changed = (): void => this.changed();
    const standing = new Standing(self, {
      changed: () => {
        for (const watcher of this.leaseWatchers) watcher();
        host.runtime.defer(() => host.changed());
      },
      lapse: () => this.noQuorum('This node has lost its lease'),
    });
    const announcer = new Announcer(self, standing, () => {
      const { id: ballot, withdrawn } = this.#ballots;
      return { standsAside: this.succession.standsAside, ballot, withdrawn };
    });
    this.self = self;
    this.#host = host;
    this.#tickMs = beatOf(host.settings) / TICKS_PER_BEAT;
    this.#standing = standing;
    this.#announcer = announcer;
    this.#driver = new Driver(self, standing, changed);
    this.#departure = new Departure(self, this.#driver, changed);
    this.#ballots = new Ballots(self, standing, announcer, {
      allows: (nodes, isForced) => this.succession.allows(nodes, isForced),
      lead: (group, snapshot) => {
        const raft = this.#enter(group, snapshot, true);
        if (state.mayVote) raft.lead();
      },
    });
    this.succession = new Succession(self, standing, announcer, this.#ballots, {
      pull: (link) => this.#pull(link),
      enter: (group, snapshot, asFounder) => this.#enter(group, snapshot, asFounder),
      changed,
    });
  }

  /** Locks and tasks last only while it is held. */
  get lease(): Lease | undefined {
    return this.#standing.lease;
  }

  get hasLeader(): boolean {
    return this.self.leader !== 0;
  }

  /** Whether a call is not worth waiting for. A node that has just started gets time to meet its peers. */
  get refuses(): boolean {
    if (!this.#host.isReady()) return false;
    if (!this.#isOutnumbered()) return this.succession.isHopeless;
    return this.#host.runtime.monotonic() >= this.#gathersUntil;
  }

  /** Set while too few of `expectedNodes` are online. */
  get shortfall(): string | undefined {
    const { succession } = this;
    const { expectedNodes } = this.#host;
    if (!this.#isOutnumbered()) return undefined;
    const needs = `it needs ${majorityOf({ expectedNodes })} of the ${expectedNodes} expected nodes`;
    const voters = succession.verdict?.kind === 'voters' && succession.isStuck ? `, and ${succession.reason}` : '';
    return `${needs} and sees ${this.self.peers.links.length + 1}${voters}`;
  }

  /** The reason follows `subject`. `given` is one that the leader gave. */
  noQuorum(subject: string, given = ''): TablemeshError {
    const own = this.#host.isReady()
      ? (this.shortfall ?? this.self.state.file?.failure?.message)
      : 'the node is still joining';
    const others = this.hasLeader ? given || 'the leader has not answered in time' : this.succession.reason;
    return new TablemeshError('NO_QUORUM', `${subject}: ${(own ?? others).replace(/\.$/, '')}.`);
  }

  open(folder: Folder): void {
    this.self.state.open(folder, () => this.#guard(() => this.#driver.pump()));
    if (this.self.state.isRestored) this.#wake();
  }

  /** See {@link GroupState.absorb}. */
  absorb(stored: StoredGroup): boolean {
    this.#wake();
    return this.self.state.absorb(stored);
  }

  /** Something on this node needs the group, which is founded if there is none. */
  want(authority?: Authority): void {
    this.self.wants = true;
    this.self.authority ??= authority;
    this.#wake();
  }

  /**
   * Whether a node whose tables have caught up may be ready. Its leader may end the next moment, so it must first hold
   * every answer. That is waited for no longer than a heartbeat.
   */
  mayBeReady(): boolean {
    const { runtime, settings, caughtUp } = this.#host;
    const hasLeader = [...this.self.peers.statuses.values()].some(({ leader }) => leader !== 0);
    if (!hasLeader || this.#standing.isCaughtUp || this.succession.standsAside) return true;
    if (this.#joinedAt === undefined) {
      this.#joinedAt = runtime.monotonic();
      runtime.after(settings.heartbeatMs + 2, caughtUp);
      this.changed();
    }
    return runtime.monotonic() - this.#joinedAt >= settings.heartbeatMs;
  }

  /** The operator vouches that the missing nodes are gone, until the result is called. */
  vouch(): Cancel {
    this.succession.vouchers++;
    this.#wake();
    return () => this.succession.vouchers--;
  }

  /** Sends a batch of calls to the leader. Only while {@link hasLeader}, and one at a time. */
  ask(body: Buffer, done: (outcome: Outcome) => void): void {
    this.#tickSoon();
    this.#driver.requests.ask(body, done);
    if (this.self.leader === this.#host.run) this.#driver.pump();
  }

  /** Tells the peers of this node's last answer. Gives a test of whether one shows it, unless there was none. */
  flush(): ((link: Link) => boolean) | undefined {
    return this.#driver.requests.flush();
  }

  linked(link: Link): void {
    this.self.peers.linked(link);
    if (!this.#isOutnumbered()) this.#gathersUntil = -Infinity;
    if (!this.#isAwake) return;
    this.#announcer.announce();
    this.changed();
  }

  unlinked(link: Link): void {
    this.self.peers.unlinked(link);
    this.#driver.requests.unlinked(link);
    if (!this.#isAwake) return;
    this.#guard(() => this.#review());
    if (this.#isOutnumbered()) this.lease?.end(this.noQuorum('This node has lost its lease'));
  }

  receive(link: Link, envelope: Message<'group'>): void {
    const { peers } = this.self;
    if (this.#driver.isStopped || !peers.receive(link, envelope)) return;
    const message = GROUP_MESSAGES.decode(envelope.body);
    if (message.kind === 'status') peers.heardStatus(link, message);
    else if (message.kind === 'propose') this.#ballots.proposed(link, message.ballot);
    else if (message.kind === 'promise') this.#ballots.promised(link, message);
    else {
      if (message.kind === 'flush' || message.kind === 'flushed') this.#driver.requests.flushing(link, message);
      else this.#driver.handle(envelope.from, envelope.group, envelope.member, message);
      this.#driver.pump();
      return;
    }
    this.#wake();
  }

  /** The tables may hold more than they did. */
  advanced(): void {
    if (this.#ballots.id !== 0) this.changed();
    else if (this.#driver.awaitsTables) this.#driver.pump();
  }

  /** The node, a peer or the coordinator has changed. */
  changed(): void {
    const { runtime, settings, isReady } = this.#host;
    if (this.#gathersUntil === Infinity && isReady()) this.#gathersUntil = runtime.monotonic() + settings.downAfterMs;
    this.self.decideIfKeeper();
    if (this.#isReviewDue || !this.#isAwake) return;
    this.#isReviewDue = true;
    runtime.defer(() => {
      this.#isReviewDue = false;
      this.#guard(() => this.#review());
    });
  }

  /** A value was erased that the log may hold. */
  erased(): void {
    const { file, raft } = this.self.state;
    file?.erased(raft?.log.lastIndex ?? 0);
    this.#tickSoon();
  }

  /** For a node that has led alone under a wrong time. Call the result once its tables are stamped anew, and stored. */
  restamping(): () => void {
    const { self } = this;
    self.isRestamping = true;
    self.state.raft?.stepDown();
    this.#driver.pump();
    return () => {
      const own = this.#announcer.status as Leaderless;
      self.isRestamping = false;
      this.#ballots.lead(ballotOf(successorOf([own], this.#host.runtime.randomId()), [own]));
      this.#review();
    };
  }

  /** See {@link Departure}. */
  leave(done: () => void): void {
    this.#departure.begin(done);
  }

  stop(): void {
    if (this.#driver.isStopped) return;
    this.#driver.isStopped = true;
    this.#isAwake = false;
    this.#cancelTick?.();
    // Once the holders of locks have been told that the node is closed.
    if (this.lease)
      this.#host.runtime.defer(() => this.lease?.end(new TablemeshError('CLOSED', 'The node is closed.')));
    this.succession.stop();
    this.#departure.stop();
    this.#driver.requests.lose();
    this.self.state.close();
  }

  #guard(work: () => void): void {
    this.#host.log.guard('The consensus group', work);
  }

  #isOutnumbered(): boolean {
    const { expectedNodes, mesh } = this.#host;
    return (mesh?.links.size ?? 0) + 1 < majorityOf({ expectedNodes });
  }

  #wake(): void {
    this.#isAwake = !this.#driver.isStopped;
    this.#tickSoon();
    this.changed();
  }

  #tickSoon(): void {
    if (!this.#isAwake) return;
    this.#cancelTick ??= this.#host.runtime.after(this.#tickMs, () => {
      this.#cancelTick = undefined;
      // A local store keeps no timer going once its log is cut.
      if (this.#host.mesh || !this.hasLeader || !this.self.state.isCompact) this.#tickSoon();
      this.#guard(() => {
        const isBeat = this.#driver.tick();
        this.#standing.renewAfter(1.25);
        if (isBeat || !this.hasLeader || this.#driver.needsPull) this.#review();
        else this.#driver.pump();
      });
    });
  }

  /** All that need not follow each message at once. */
  #review(): void {
    const { self, succession } = this;
    const { state, peers } = self;
    const driver = this.#driver;
    if (driver.isStopped || self.isRestamping) return;
    this.#dropCopiedId();
    succession.join();
    this.#ballots.review();
    if (state.raft) {
      state.raft.mayCampaign = this.#host.isReady();
      this.#host.mesh?.refuseOld();
    }
    driver.checkReach();
    if (driver.needsPull) this.#pull(peers.linkTo(self.leader) ?? peers.anyIn(state.origin));
    this.#standing.review();
    succession.review();
    this.#standing.renewIfChanged();
    driver.leadership?.review();
    driver.pump();
    this.#announcer.announce();
    const patientMs = succession.seeksAuthority ? LAPSE * this.#host.settings.downAfterMs : undefined;
    self.authority?.want(driver.leadership || this.#ballots.id !== 0 ? RELOCK_MS : patientMs);
    this.#departure.review();
  }

  #enter(group: GroupId, snapshot: Snapshot, asFounder: boolean): Raft {
    const { state } = this.self;
    const { log } = this.#host;
    const rival = state.raft?.leader && state.origin !== group.id ? state.group : undefined;
    if (rival) log.warn('Met another group, and joined it. Atomic calls that the two answered apart may disagree');
    if (!asFounder) this.#ballots.cancel();
    const raft = state.enter(group, snapshot);
    this.#standing.entered(asFounder, rival?.roots.slice(0, 1) ?? []);
    log.info('Entered a group', { generation: group.generation });
    this.changed();
    return raft;
  }

  #pull(link: Link | undefined): void {
    const { replicator, runtime } = this.#host;
    const peer = link && replicator.peers.get(link.origin);
    if (!peer || replicator.pulls.current || runtime.monotonic() - this.#pulledAt < this.#tickMs / 2) return;
    this.#pulledAt = runtime.monotonic();
    replicator.pulls.request(peer);
  }

  /** A copied folder gives two nodes one id. The later of them takes a new one, and starts as a learner. */
  #dropCopiedId(): void {
    const { state, peers } = this.self;
    const { mesh, runtime, log } = this.#host;
    const isOriginal = ([{ hello }, { self, isReady }]: [Link, Status]): boolean =>
      self.id === state.id &&
      keepsName({ ...(hello as Message<'hello'>), established: isReady }, mesh?.hello() as Message<'hello'>);
    if (![...peers.statuses].some(isOriginal)) return;
    log.warn("This node's dataDir is a copy of a running node's. It takes part as a new member");
    state.id = runtime.randomId();
    if (state.group && state.raft) this.#enter(state.group, state.raft.log.snapshotAt(state.applied), false);
    else state.keep();
  }
}
