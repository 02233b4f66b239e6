import { MIB } from '../base/limits.js';
import { majorityOf } from '../base/majority.js';
import { seal } from '../cluster/envelope.js';
import type { Configuration, GroupMessage, Member } from '../codec/group-messages.js';
import type { Probe } from '../sync/probe.js';
import { Contacts } from './contacts.js';
import type { GroupHost } from './host.js';
import { Machine } from './machine/machine.js';
import { type Condition, expectedOf, nextChange, withVote } from './membership.js';
import { isQuorum } from './raft/quorum.js';
import type { Raft } from './raft/raft.js';
import type { Self } from './self.js';

/** Sent once its entry is applied and safe, and for calls that wrote nothing once a later round is confirmed. */
interface Reply {
  readonly run: number;
  readonly round: number;
  readonly isCoordinated: boolean;
  readonly message: GroupMessage<'reply'>;
}

/** Entries that are kept for a follower which is catching up. Past this it gets a later snapshot. */
const MAX_KEPT_BYTES = 64 * MIB;

/** A node's work in one term as leader: it answers calls, and has the voters follow the running nodes. */
export class Leadership {
  readonly raft: Raft;
  readonly term: number;
  readonly #self: Self;
  readonly #host: GroupHost;
  readonly #machine: Machine;
  readonly #contacts: Contacts;
  #replies: Reply[] = [];
  #isDue = true;
  /** The members are looked at again once they may be changed. */
  #isChangeDue = false;
  /** The ids of the nodes that an answer waits for, without `expectedNodes`. */
  #witnesses: number[] = [];
  #expected = 0;
  /** Why it decides nothing now. With an empty text, calls wait here. */
  #obstacle: string | undefined;
  /** With the nodes of a group that has joined this one. */
  #catchUp: Probe | undefined;

  constructor(self: Self, raft: Raft) {
    const { host, state, peers } = self;
    this.#self = self;
    this.#host = host;
    this.raft = raft;
    this.term = raft.term;
    this.#contacts = new Contacts(self, raft);
    this.#machine = new Machine(
      host,
      state.origin,
      {
        isOnline: (run) => peers.isReachable(run),
        hasLapsed: (run) => this.#contacts.hasLostLocks(run),
      },
      self.transactions,
    );
    host.replica.writesAlone(state.origin);
    host.replica.clock.observe(raft.log.last.stamp, true);
    raft.round++;
  }

  get isIdle(): boolean {
    return this.#replies.length === 0;
  }

  get awaitsTables(): boolean {
    return this.#machine.waiting.size > 0;
  }

  /** Another node could lead after this one, or soon can. */
  get hasHeir(): boolean {
    const { peers, profile } = this.#self;
    return peers.links.some((link) => {
      const status = peers.statuses.get(link);
      const isKeeper = status?.self.isKeeper ?? link.status?.folder !== 0;
      const mayVote = !profile.isKeeper || isKeeper || this.#contacts.memberOf(status?.self.id ?? 0)?.isVoter === true;
      return mayVote && !status?.standsAside && !status?.isLeaving;
    });
  }

  /** The last index that may be cut from the log. */
  get dispensable(): number {
    const { log, followers } = this.raft;
    const needed = [...followers.values()].filter(({ silentTicks }) => silentTicks < 8 && log.bytes < MAX_KEPT_BYTES);
    return Math.min(...needed.map(({ match, snapshot }) => Math.max(match, snapshot)));
  }

  /** A link, a peer or this node has changed. */
  review(): void {
    this.#isDue = true;
  }

  tick(): void {
    this.#contacts.tick();
    this.#machine.tick();
  }

  renew(run: number, renewal: GroupMessage<'renew'>): void {
    if (this.#contacts.renew(run, renewal)) this.#isDue = true;
  }

  request(run: number, { id, term, isCoordinated, body }: GroupMessage<'request'>): void {
    if (!this.#contacts.admits(run, id)) return;
    if (term !== this.term) {
      this.#self.peers.send(run, { kind: 'refusal', id, reason: '' });
      return;
    }
    const batch = this.#machine.parse(body);
    this.#machine.waiting.set(run, { run, id, isCoordinated, batch });
    const { replicator } = this.#host;
    const isRelayed = run !== this.#host.run && !this.#self.peers.linkTo(run);
    if (isRelayed && !this.#self.state.covers(batch.origin, batch.written)) replicator.probe();
  }

  /** The term is over. The calls that it had not decided changed nothing. */
  end(): void {
    this.#refuse('', () => true);
  }

  /** Does all that can be done now. Returns whether it added to the log. */
  advance(): boolean {
    const { log } = this.raft;
    const { lastIndex } = log;
    this.#reply();
    while (this.#isDue || (this.#isChangeDue && this.#mayChange)) this.#survey();
    this.#contacts.grant(this.#expected);
    if (this.#obstacle) this.#refuse(this.#obstacle, () => true);
    else if (this.#obstacle === undefined) this.#decide();
    this.#contacts.noteRound();
    this.#reply();
    return log.lastIndex > lastIndex;
  }

  get #mayChange(): boolean {
    return this.raft.mayPropose && this.raft.log.commit >= this.raft.log.configurationIndex;
  }

  #survey(): void {
    const { raft } = this;
    const { peers, state } = this.#self;
    const { configuration, configurations } = raft.log;
    const conditions = new Map(
      configurations.flatMap(({ members }) => members).map((one) => [one, this.#contacts.conditionOf(one)]),
    );
    const conditionOf = (member: Member): Condition => conditions.get(member) ?? this.#contacts.conditionOf(member);
    const mayChange = this.#mayChange;
    if (mayChange) this.#reconfigure(configuration, conditionOf);
    this.#isDue = raft.log.configuration !== configuration;
    this.#isChangeDue = !mayChange;

    const others = peers.links
      .filter(({ isReady, run, isOld }) => (isReady || this.#contacts.renewalOf(run)?.isReady) && !isOld)
      .map((link) => peers.statuses.get(link));
    const hasRival = others.some((status) => status?.leader && status.group?.id !== state.origin);
    this.#witnesses = others.filter((status) => !status?.standsAside).map((status) => status?.self.id ?? 0);
    this.#expected = expectedOf(configuration.members);
    const needed = majorityOf({ expectedNodes: this.#expected });
    const online = configuration.members.filter(({ run }) => peers.isReachable(run)).length;
    const hasQuorum = isQuorum(configurations, (voter) => conditionOf(voter).isWell);
    if (!hasQuorum && state.file?.failure) this.#obstacle = state.file.failure.message;
    // The members that are being recorded may be the ones that it lacks.
    else if ((!hasQuorum || online < needed) && !this.#mayChange) this.#obstacle = '';
    else if (!hasQuorum) this.#obstacle = 'the leader does not reach a majority of the voters';
    else if (online < needed) this.#obstacle = `the leader sees ${online} of the ${this.#expected} expected nodes`;
    else this.#obstacle = hasRival ? '' : undefined;
  }

  #reconfigure(configuration: Configuration, conditionOf: (member: Member) => Condition): void {
    const { raft } = this;
    const recorded = this.#contacts.record(configuration, conditionOf);
    if (recorded && recorded.roots !== configuration.roots) {
      this.#catchUp = this.#host.replicator.probe();
      this.#self.metAt = this.#host.runtime.monotonic();
    }
    const changed = recorded ? undefined : nextChange(configuration, conditionOf);
    if (recorded || (changed && changed.id !== raft.id)) {
      raft.reconfigure(recorded ?? withVote(configuration, changed as Member));
      return;
    }
    const isFit = (member: Member): boolean => {
      const { isWell, isGoing } = conditionOf(member);
      const renewal = this.#contacts.renewalOf(member.run);
      return member.isVoter && isWell && !isGoing && renewal?.isReady === true && renewal.isFit;
    };
    const own = this.#contacts.memberOf(raft.id);
    if (!changed && (!own || isFit(own) || !this.#contacts.renewalOf(own.run))) return;
    const [heir] = configuration.members
      .filter((member) => member !== own && isFit(member))
      .sort((one, other) => this.#contacts.matchOf(other.id) - this.#contacts.matchOf(one.id));
    if (heir) raft.transferTo(heir.id);
  }

  #refuse(reason: string, applies: (request: { isCoordinated: boolean }) => boolean): void {
    for (const request of this.#machine.waiting.values()) {
      if (!applies(request)) continue;
      this.#machine.waiting.delete(request.run);
      this.#self.peers.send(request.run, { kind: 'refusal', id: request.id, reason });
    }
  }

  #decide(): void {
    const { raft } = this;
    const { log } = raft;
    const { replica, replicator, encoder } = this.#host;
    if (!raft.mayPropose || this.#self.state.applied < log.lastIndex || this.#catchUp?.isOver === false) return;
    const authority = this.#self.authority;
    if (this.#machine.waiting.size > 0 && !authority?.isHeld)
      this.#refuse("the leader does not hold the coordinator's lock", ({ isCoordinated }) => isCoordinated);
    if (!this.#machine.hasWork) return;
    const { writes, answers } = this.#machine.decide();
    if (writes.writes > 0) raft.propose(writes.encode(), writes.stamp);
    const round = writes.writes > 0 || answers.size === 0 ? 0 : ++raft.round;
    const { written } = writes;
    const position = {
      index: log.lastIndex,
      term: log.last.term,
      stamp: log.last.stamp,
      origin: replica.origin,
      written,
    };
    if (written > 0) replicator.broadcast.send();
    for (const [{ run, id, isCoordinated }, given] of answers) {
      const { body } = seal(encoder.encode(given, 'answers'), false);
      this.#replies.push({ run, round, isCoordinated, message: { kind: 'reply', id, ...position, body } });
    }
  }

  #reply(): void {
    for (let reply = this.#replies[0]; reply && this.#isSafe(reply); reply = this.#replies[0]) {
      this.#replies.shift();
      if (reply.isCoordinated && !this.#self.authority?.isHeld) continue;
      this.#self.peers.send(reply.run, reply.message);
      this.raft.toldOfCommit(this.#contacts.renewalOf(reply.run)?.self.id ?? 0, reply.message.index);
    }
  }

  /** With `expectedNodes` a majority of those has the entry. Without, every linked node has, so any one may survive. */
  #isSafe({ round, message: { index } }: Reply): boolean {
    const { raft } = this;
    if (this.#self.state.applied < index || (round > 0 && raft.confirmedRound < round)) return false;
    if (this.#expected === 0) return this.#witnesses.every((id) => this.#contacts.matchOf(id) >= index);
    let holders = 1;
    for (const { match } of raft.followers.values()) if (match >= index) holders++;
    return holders >= majorityOf({ expectedNodes: this.#expected });
  }
}
