import { AwakeClock } from '../base/awake-clock.js';
import { MIB } from '../base/limits.js';
import { majorityOf } from '../base/majority.js';
import { seal } from '../cluster/envelope.js';
import type { Configuration, GroupMessage, Member, Profile } from '../codec/group-messages.js';
import type { Probe } from '../sync/probe.js';
import { beatOf, type GroupHost, LAPSE } from './host.js';
import { Machine } from './machine/machine.js';
import { type Condition, expectedOf, nextChange, withVote } from './membership.js';
import { isQuorum } from './raft/quorum.js';
import type { Raft } from './raft/raft.js';
import { mergeRoots } from './recovery.js';
import type { Self } from './self.js';
import { saysSame } from './standing.js';

/** What the leader has heard from one run. Its times do not count this process's stalls. */
interface Contact {
  profile: Profile | undefined;
  renewal: GroupMessage<'renew'> | undefined;
  heardAt: number;
  /** When it was last told that it is in sync. */
  syncedAt: number;
  lastRequest: number;
}

/** A renewal is answered once `round` is confirmed, which began `ageMs` before it came. */
interface Renewal {
  readonly contact: Contact;
  readonly round: number;
  readonly ageMs: number;
  /** Its node is in sync only once it has the entries that were committed when it came. */
  readonly index: number;
  /** Whether the last answer said that it had caught up. */
  told: boolean | undefined;
}

/** Sent once its entry is applied and safe, and for calls that wrote nothing once a later round is confirmed. */
interface Reply {
  readonly run: number;
  readonly round: number;
  readonly isCoordinated: boolean;
  readonly message: GroupMessage<'reply'>;
}

/** Entries that are kept for a follower which is catching up. Past this it gets a later snapshot. */
const MAX_KEPT_BYTES = 64 * MIB;

/** A node's work in one term as leader: it answers calls, gives leases, and has the voters follow the running nodes. */
export class Leadership {
  readonly raft: Raft;
  readonly term: number;
  readonly #self: Self;
  readonly #host: GroupHost;
  readonly #machine: Machine;
  /** A new leader starts the time of every lease anew. */
  readonly #clock: AwakeClock;
  readonly #contacts = new Map<number, Contact>();
  /** By run. */
  readonly #renewals = new Map<number, Renewal>();
  #replies: Reply[] = [];
  #round = { number: 0, at: 0 };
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
    this.#clock = new AwakeClock(host.runtime, beatOf(host.settings));
    this.#machine = new Machine(host, state.origin, {
      isOnline: (run) => peers.isReachable(run),
      hasLapsed: (run) =>
        run !== host.run && (peers.isDead(run, this.#contacts.get(run)?.profile?.process) || this.#hasLapsed(run)),
    });
    for (const member of raft.log.configuration.members) this.#contact(member.run).profile = member;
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
    const { peers, state } = this.#self;
    return peers.links.some((link) => {
      const status = peers.statuses.get(link);
      const mayVote =
        !state.file || link.status?.folder !== 0 || this.#memberOf(status?.self.id ?? 0)?.isVoter === true;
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
    this.#clock.tick();
    this.#machine.tick();
    const runs = new Set(this.raft.log.configuration.members.map(({ run }) => run));
    for (const run of this.#contacts.keys()) {
      if (runs.has(run) || !this.#hasLapsed(run)) continue;
      this.#contacts.delete(run);
      this.#renewals.delete(run);
    }
  }

  renew(run: number, renewal: GroupMessage<'renew'>): void {
    const contact = this.#contact(run);
    this.#isDue ||= !saysSame(contact.renewal, renewal) || this.#hasLapsed(run);
    Object.assign(contact, { profile: renewal.self, renewal, heardAt: this.#clock.now() });
    this.raft.reached(renewal.self.id);
    const { number: round, at } = this.#noteRound();
    this.#renewals.set(run, {
      contact,
      round,
      index: this.raft.log.commit,
      ageMs: this.#host.runtime.monotonic() - at,
      told: undefined,
    });
  }

  request(run: number, { id, term, isCoordinated, body }: GroupMessage<'request'>): void {
    const contact = this.#contact(run);
    // One that was held up on its way must not take effect after a later answer.
    if (id <= contact.lastRequest) return;
    contact.lastRequest = id;
    contact.heardAt = this.#clock.now();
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
    this.#grant();
    if (this.#obstacle) this.#refuse(this.#obstacle, () => true);
    else if (this.#obstacle === undefined) this.#decide();
    this.#noteRound();
    this.#reply();
    return log.lastIndex > lastIndex;
  }

  get #mayChange(): boolean {
    return this.raft.mayPropose && this.raft.log.commit >= this.raft.log.configurationIndex;
  }

  #contact(run: number): Contact {
    const contact = this.#contacts.get(run) ?? {
      profile: undefined,
      renewal: undefined,
      heardAt: 0,
      syncedAt: 0,
      lastRequest: 0,
    };
    this.#contacts.set(run, contact);
    return contact;
  }

  #memberOf(id: number): Member | undefined {
    return this.raft.log.configuration.members.find((member) => member.id === id);
  }

  /** Its run has taken another id. */
  #isDropped({ id, run }: Member): boolean {
    return (this.#contacts.get(run)?.renewal?.self.id ?? id) !== id;
  }

  #hasLapsed(run: number, since: 'heardAt' | 'syncedAt' = 'heardAt'): boolean {
    const contact = this.#contacts.get(run);
    const leaseMs = contact?.profile?.leaseMs ?? this.#host.settings.downAfterMs;
    return run !== this.#host.run && this.#clock.now() - (contact?.[since] ?? 0) >= LAPSE * leaseMs;
  }

  #matchOf(id: number): number {
    return id === this.raft.id ? this.raft.log.lastIndex : (this.raft.followers.get(id)?.match ?? 0);
  }

  /** Before the round's appends leave. */
  #noteRound(): { number: number; at: number } {
    if (this.#round.number !== this.raft.round)
      this.#round = { number: this.raft.round, at: this.#host.runtime.monotonic() };
    return this.#round;
  }

  #conditionOf(member: Member): Condition {
    const { peers } = this.#self;
    const { renewal } = this.#contacts.get(member.run) ?? {};
    if (this.#isDropped(member)) return { isWell: false, isGoing: true, hasLapsed: true, isEligible: false };
    const hasLapsed = this.#hasLapsed(member.run);
    const mayVote = member.id === this.raft.id ? this.raft.mayVote : (renewal?.mayVote ?? true);
    return {
      isWell: mayVote && !hasLapsed && peers.isReachable(member.run),
      isGoing: renewal?.isLeaving === true || peers.hasEnded(member),
      hasLapsed,
      isEligible: renewal?.syncedSince === member.since && renewal.isReady && this.#matchOf(member.id) >= member.since,
    };
  }

  #survey(): void {
    const { raft } = this;
    const { peers, state } = this.#self;
    const { configuration, configurations } = raft.log;
    const conditions = new Map(
      configurations.flatMap(({ members }) => members).map((one) => [one, this.#conditionOf(one)]),
    );
    const conditionOf = (member: Member): Condition => conditions.get(member) ?? this.#conditionOf(member);
    const mayChange = this.#mayChange;
    if (mayChange) this.#reconfigure(configuration, conditionOf);
    this.#isDue = raft.log.configuration !== configuration;
    this.#isChangeDue = !mayChange;

    const others = peers.links
      .filter(({ isReady, run, version }) => (isReady || this.#contacts.get(run)?.renewal?.isReady) && version > 2)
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
    const recorded = this.#record(configuration, conditionOf);
    const changed = recorded ? undefined : nextChange(configuration, conditionOf);
    if (recorded || (changed && changed.id !== raft.id)) {
      raft.reconfigure(recorded ?? withVote(configuration, changed as Member));
      return;
    }
    const isFit = (member: Member): boolean => {
      const { isWell, isGoing } = conditionOf(member);
      const renewal = this.#contacts.get(member.run)?.renewal;
      return member.isVoter && isWell && !isGoing && renewal?.isReady === true && renewal.isFit;
    };
    const own = this.#memberOf(raft.id);
    if (!changed && (!own || isFit(own) || !this.#contacts.get(own.run)?.renewal)) return;
    const [heir] = configuration.members
      .filter((member) => member !== own && isFit(member))
      .sort((one, other) => this.#matchOf(other.id) - this.#matchOf(one.id));
    if (heir) raft.transferTo(heir.id);
  }

  /** Adds new runs as learners, and removes the learners that have gone. Gives nothing if there are neither. */
  #record(configuration: Configuration, conditionOf: (member: Member) => Condition): Configuration | undefined {
    const { peers } = this.#self;
    const since = this.raft.log.lastIndex + 1;
    const isGone = (member: Member): boolean => conditionOf(member).hasLapsed || peers.hasEnded(member);
    const members = new Map(
      configuration.members.filter((one) => one.isVoter || !isGone(one)).map((one) => [one.id, one]),
    );
    let { roots } = configuration;
    for (const [run, { renewal }] of this.#contacts) {
      if (!renewal || !peers.isReachable(run) || this.#hasLapsed(run)) continue;
      const known = members.get(renewal.self.id);
      // Of two runs with one folder's id, the one that is recorded keeps it for as long as it answers.
      if (known && known.run !== run && peers.isReachable(known.run) && !this.#hasLapsed(known.run)) continue;
      const isSame = known?.run === run && known.isCoordinated === renewal.self.isCoordinated;
      const place = { isVoter: known?.isVoter ?? false, since: known?.run === run ? known.since : since };
      if (!isSame) members.set(renewal.self.id, { ...renewal.self, ...place });
      if (renewal.roots.length > 0) roots = mergeRoots(roots, renewal.roots);
    }
    if (roots.length > configuration.roots.length) {
      this.#catchUp = this.#host.replicator.probe();
      this.#self.metAt = this.#host.runtime.monotonic();
    }
    const next = [...members.values()];
    const isSame =
      next.length === configuration.members.length && next.every((one, at) => one === configuration.members[at]);
    return isSame && roots.length === configuration.roots.length ? undefined : { roots, members: next };
  }

  #grant(): void {
    const { raft } = this;
    if (this.#renewals.size === 0 || raft.log.commit < raft.termStart) return;
    const { confirmedRound, term, log } = raft;
    const { members } = log.configuration;
    const needed = majorityOf({ expectedNodes: this.#expected });
    for (const [run, pending] of this.#renewals) {
      const { contact, round, ageMs, index } = pending;
      const { self, sentAt, isReady, syncedSince } = contact.renewal as GroupMessage<'renew'>;
      const member = this.#memberOf(self.id);
      if (round > confirmedRound || member?.run !== run || member.since > log.commit) continue;
      const knows = (other: Member): boolean =>
        this.#matchOf(other.id) >= member.since ||
        this.#isDropped(other) ||
        this.#hasLapsed(other.run, 'syncedAt') ||
        this.#self.peers.hasEnded(other);
      const isCaughtUp = isReady && this.#matchOf(self.id) >= Math.max(index, log.configurationIndex);
      const isInSync = isCaughtUp && (syncedSince === member.since || members.every(knows));
      const mayHold = needed === 1 || members.filter((one) => this.#self.peers.isReachable(one.run)).length >= needed;
      if (isInSync) contact.syncedAt = this.#clock.now();
      if (!isReady || (isInSync && mayHold)) this.#renewals.delete(run);
      else if (pending.told === isCaughtUp) continue;
      pending.told = isCaughtUp;
      this.#self.peers.send(run, {
        kind: 'lease',
        term,
        sentAt,
        ageMs,
        isCaughtUp,
        syncedSince: isInSync ? member.since : 0,
        mayHold,
      });
    }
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
      this.raft.toldOfCommit(this.#contacts.get(reply.run)?.profile?.id ?? 0, reply.message.index);
    }
  }

  /** With `expectedNodes` a majority of those has the entry. Without, every linked node has, so any one may survive. */
  #isSafe({ round, message: { index } }: Reply): boolean {
    const { raft } = this;
    if (this.#self.state.applied < index || (round > 0 && raft.confirmedRound < round)) return false;
    if (this.#expected === 0) return this.#witnesses.every((id) => this.#matchOf(id) >= index);
    let holders = 1;
    for (const { match } of raft.followers.values()) if (match >= index) holders++;
    return holders >= majorityOf({ expectedNodes: this.#expected });
  }
}
