import { type GroupMessage, isRaftMessage } from '../codec/group-messages.js';
import { Leadership } from './leadership.js';
import { isQuorum } from './raft/quorum.js';
import type { Raft } from './raft/raft.js';
import { Requests } from './requests.js';
import type { Self } from './self.js';
import type { Standing } from './standing.js';
import { TICKS_PER_BEAT } from './state.js';

/** The one way from a message or a tick to its effects: steps Raft, then stores, applies, decides and sends. */
export class Driver {
  readonly requests: Requests;
  leadership: Leadership | undefined;
  isStopped = false;
  readonly #self: Self;
  readonly #standing: Standing;
  readonly #changed: () => void;
  /** What was last seen of Raft. The index of the configuration is negative until that is committed. */
  #noted = { raft: undefined as Raft | undefined, leader: 0, term: 0, configuration: 0 };
  #lastSender = { id: 0, run: 0 };
  /** From the leader. It waits for the tables to hold its data. */
  #install:
    | { readonly from: number; readonly run: number; readonly message: GroupMessage<'installSnapshot'> }
    | undefined;
  #ticks = 0;
  #compactable = 0;
  #toldCommit = 0;
  #isCommitDue = false;
  #pumps = 0;

  /** `changed` hears of a new leader or new members. */
  constructor(self: Self, standing: Standing, changed: () => void) {
    this.#self = self;
    this.#standing = standing;
    this.#changed = changed;
    this.requests = new Requests(self);
  }

  /** The tables lack the data of a snapshot. */
  get needsPull(): boolean {
    const { raft, holdsSnapshot } = this.#self.state;
    return this.#install !== undefined || (raft !== undefined && !holdsSnapshot);
  }

  /** Something waits for the tables to hold more. */
  get awaitsTables(): boolean {
    const { raft, applied } = this.#self.state;
    const isBehind = this.needsPull || applied < (raft?.log.commit ?? 0);
    return isBehind || this.requests.awaitsTables || this.leadership?.awaitsTables === true;
  }

  /** Returns whether a heartbeat is due. */
  tick(): boolean {
    const { state, raft, isRestamping } = this.#self;
    raft?.tick();
    this.leadership?.tick();
    this.requests.tick();
    if (++this.#ticks % TICKS_PER_BEAT > 0 || isRestamping) return false;
    // A heartbeat's worth is kept, so that a new leader need not have its followers pull.
    state.raft?.log.compact(Math.min(this.#compactable, state.applied, this.leadership?.dispensable ?? Infinity));
    this.#compactable = state.applied;
    state.file?.beat(state.raft);
    return true;
  }

  /** A leader that is out of reach, or one whose voters are, need not be waited out. */
  checkReach(): void {
    const { raft, peers } = this.#self;
    this.#note(raft);
    const { leader } = this.#self;
    const isLost = this.leadership
      ? !isQuorum(this.leadership.raft.log.configurations, ({ id }) => this.#runOf(id) !== 0)
      : Boolean(raft?.leader) && !peers.isReachable(leader);
    if (isLost) raft?.stepDown();
  }

  handle(run: number, group: number, member: number, message: GroupMessage): void {
    const { state, peers } = this.#self;
    const raft = group === state.origin ? this.#self.raft : undefined;
    const leadership = raft && this.leadership;
    if (message.kind === 'request') {
      if (leadership) leadership.request(run, message);
      else peers.send(run, { kind: 'refusal', id: message.id, reason: '' });
    } else if (message.kind === 'refusal' || (raft && message.kind === 'reply')) {
      this.requests.answered(message);
    } else if (message.kind === 'renew') {
      leadership?.renew(run, message);
    } else if (raft && message.kind === 'installSnapshot') {
      this.#install = { from: member, run, message };
      this.#changed();
    } else if (raft && (message.kind === 'lease' || isRaftMessage(message))) {
      this.#lastSender = { id: member, run };
      if (message.kind === 'lease') raft.heard(member, message.term);
      else raft.step(member, message);
      this.#note(raft);
      if (message.kind === 'lease') this.#standing.granted(message);
      // Just after a round began, so that the lease counts from then.
      else if (message.kind === 'append') this.#standing.renewAfter(0.6);
    }
  }

  /** Goes on until nothing is left to do. */
  pump(): void {
    const { host, state, peers } = this.#self;
    if (this.isStopped || this.#pumps++ > 0) return;
    try {
      for (let seen = 0; seen < this.#pumps; ) {
        seen = this.#pumps;
        for (let own = peers.own.shift(); own; own = peers.own.shift())
          this.handle(host.run, state.origin, state.id, own);
        if (this.#step() || peers.own.length > 0) this.#pumps++;
      }
    } finally {
      this.#pumps = 0;
    }
    host.changed();
  }

  /** Returns whether there is more to do. */
  #step(): boolean {
    const { state, raft } = this.#self;
    this.#note(raft);
    const install = this.#install;
    if (raft && install && state.covers(state.origin, install.message.snapshot.stamp)) {
      this.#install = undefined;
      this.#lastSender = { id: install.from, run: install.run };
      raft.step(install.from, install.message);
    }
    const isStored = !raft || state.save(raft);
    if (raft && !isStored && raft.role !== 'follower') raft.stepDown();
    this.#note(raft);
    if (raft) state.apply(raft);
    const hasAppended = this.leadership?.advance() ?? false;
    if (raft) this.#drain(raft, isStored, false);
    this.requests.check();
    if (raft && this.leadership?.isIdle && raft.log.commit !== this.#toldCommit) this.#tellCommitSoon(raft);
    return hasAppended;
  }

  /** After the reply, and only if no further append has told the followers by then. */
  #tellCommitSoon(raft: Raft): void {
    if (this.#isCommitDue) return;
    this.#isCommitDue = true;
    this.#self.host.runtime.defer(() => {
      this.#isCommitDue = false;
      this.#toldCommit = raft.log.commit;
      if (raft === this.leadership?.raft && !this.isStopped) this.#drain(raft, true, true);
    });
  }

  #drain(raft: Raft, isStored: boolean, tellsCommit: boolean): void {
    for (const [id, message] of raft.drain(tellsCommit))
      if (isStored || message.kind === 'appended') this.#self.peers.send(this.#runOf(id), message);
  }

  /** 0 if it cannot be reached. A folder keeps its id from run to run, so the recorded run may be an earlier one. */
  #runOf(id: number): number {
    const { state, peers, host, leader } = this.#self;
    if (id === state.id) return host.run;
    if (id === this.#noted.leader && leader !== 0) return leader;
    const recorded = state.raft?.log.configuration.members.find((member) => member.id === id)?.run ?? 0;
    if (peers.isReachable(recorded)) return recorded;
    if (id === this.#lastSender.id && peers.isReachable(this.#lastSender.run)) return this.#lastSender.run;
    return [...peers.statuses.values()].find(({ self }) => self.id === id)?.self.run ?? 0;
  }

  #note(raft: Raft | undefined): void {
    const self = this.#self;
    const before = this.#noted;
    const [leader, term] = [raft?.leader ?? 0, raft?.term ?? 0];
    const index = raft?.log.configurationIndex ?? 0;
    const configuration = index > (raft?.log.commit ?? 0) ? -index : index;
    const isSame = raft === before.raft && leader === before.leader && term === before.term;
    if (isSame && configuration === before.configuration) return;
    this.#noted = { raft, leader, term, configuration };
    this.#standing.review();
    this.#changed();
    if (isSame) return;
    if (raft !== before.raft) {
      this.#install = undefined;
      this.#compactable = 0;
    }
    this.leadership?.end();
    self.leader = 0;
    if (leader !== 0) self.leader = leader === this.#lastSender.id ? this.#lastSender.run : this.#runOf(leader);
    this.leadership = raft?.role === 'leader' ? new Leadership(self, raft) : undefined;
    self.host.replicator.followed = leader === 0 ? 0 : self.state.origin;
    if (this.leadership) self.host.log.info('This node leads', { term });
    // The old leader may yet refuse the request, and so tell that it changed nothing.
    if (leader !== 0) this.requests.lose();
    this.#standing.renewAfter(0);
  }
}
