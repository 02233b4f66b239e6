import { AwakeClock } from '../base/awake-clock.js';
import { majorityOf } from '../base/majority.js';
import type { Configuration, GroupMessage, Member, Profile } from '../codec/group-messages.js';
import { beatOf, type GroupHost, LAPSE } from './host.js';
import { type Condition, isSameProfile } from './membership.js';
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

/** The leader's side of the leases, for one term: whom it has heard from, and in what condition each member is. */
export class Contacts {
  readonly #self: Self;
  readonly #host: GroupHost;
  readonly #raft: Raft;
  /** A new leader starts the time of every lease anew. */
  readonly #clock: AwakeClock;
  readonly #contacts = new Map<number, Contact>();
  /** By run. */
  readonly #renewals = new Map<number, Renewal>();
  #round = { number: 0, at: 0 };

  constructor(self: Self, raft: Raft) {
    this.#self = self;
    this.#host = self.host;
    this.#raft = raft;
    this.#clock = new AwakeClock(self.host.runtime, beatOf(self.host.settings));
    for (const member of raft.log.configuration.members) this.#contact(member.run).profile = member;
  }

  tick(): void {
    this.#clock.tick();
    const runs = new Set(this.#raft.log.configuration.members.map(({ run }) => run));
    for (const run of this.#contacts.keys()) {
      if (runs.has(run) || !this.#hasLapsed(run)) continue;
      this.#contacts.delete(run);
      this.#renewals.delete(run);
    }
  }

  /** Returns whether it says anything new. */
  renew(run: number, renewal: GroupMessage<'renew'>): boolean {
    const contact = this.#contact(run);
    const isNews = !saysSame(contact.renewal, renewal) || this.#hasLapsed(run);
    Object.assign(contact, { profile: renewal.self, renewal, heardAt: this.#clock.now() });
    this.#raft.reached(renewal.self.id);
    const { number: round, at } = this.noteRound();
    this.#renewals.set(run, {
      contact,
      round,
      index: this.#raft.log.commit,
      ageMs: this.#host.runtime.monotonic() - at,
      told: undefined,
    });
    return isNews;
  }

  /** Whether that is its latest request. One that was held up on its way must not take effect after a later answer. */
  admits(run: number, request: number): boolean {
    const contact = this.#contact(run);
    if (request <= contact.lastRequest) return false;
    contact.lastRequest = request;
    contact.heardAt = this.#clock.now();
    return true;
  }

  renewalOf(run: number): GroupMessage<'renew'> | undefined {
    return this.#contacts.get(run)?.renewal;
  }

  hasLostLocks(run: number): boolean {
    const isDead = this.#self.peers.isDead(run, this.#contacts.get(run)?.profile?.process);
    return run !== this.#host.run && (isDead || this.#hasLapsed(run));
  }

  memberOf(id: number): Member | undefined {
    return this.#raft.log.configuration.members.find((member) => member.id === id);
  }

  matchOf(id: number): number {
    return id === this.#raft.id ? this.#raft.log.lastIndex : (this.#raft.followers.get(id)?.match ?? 0);
  }

  /** Before the round's appends leave. */
  noteRound(): { number: number; at: number } {
    if (this.#round.number !== this.#raft.round)
      this.#round = { number: this.#raft.round, at: this.#host.runtime.monotonic() };
    return this.#round;
  }

  conditionOf(member: Member): Condition {
    const { peers } = this.#self;
    const { renewal } = this.#contacts.get(member.run) ?? {};
    if (this.#isDropped(member)) return { isWell: false, isGoing: true, hasLapsed: true, isEligible: false };
    const hasLapsed = this.#hasLapsed(member.run);
    const mayVote = member.id === this.#raft.id ? this.#raft.mayVote : (renewal?.mayVote ?? true);
    return {
      isWell: mayVote && !hasLapsed && peers.isReachable(member.run),
      isGoing: renewal?.isLeaving === true || peers.hasEnded(member),
      hasLapsed,
      isEligible: renewal?.syncedSince === member.since && renewal.isReady && this.matchOf(member.id) >= member.since,
    };
  }

  /** Adds new runs as learners, and removes the learners that have gone. Gives nothing if there are neither. */
  record(configuration: Configuration, conditionOf: (member: Member) => Condition): Configuration | undefined {
    const { peers } = this.#self;
    const since = this.#raft.log.lastIndex + 1;
    const isGone = (member: Member): boolean => conditionOf(member).hasLapsed || peers.hasEnded(member);
    const members = new Map(
      configuration.members.filter((one) => one.isVoter || !isGone(one)).map((one) => [one.id, one]),
    );
    let { roots } = configuration;
    for (const [run, { renewal }] of this.#contacts) {
      if (!renewal || !peers.isReachable(run) || this.#hasLapsed(run) || peers.hasEnded(renewal.self)) continue;
      const known = members.get(renewal.self.id);
      // Of two runs with one folder's id, the one that is recorded keeps it for as long as it answers.
      if (known && known.run !== run && peers.isReachable(known.run) && !this.#hasLapsed(known.run)) continue;
      const place = { isVoter: known?.isVoter ?? false, since: known?.run === run ? known.since : since };
      if (!isSameProfile(known, renewal.self)) members.set(renewal.self.id, { ...renewal.self, ...place });
      if (renewal.roots.some((root) => !roots.includes(root))) roots = mergeRoots(roots, renewal.roots);
    }
    const next = [...members.values()];
    const isSame =
      next.length === configuration.members.length && next.every((one, at) => one === configuration.members[at]);
    return isSame && roots === configuration.roots ? undefined : { roots, members: next };
  }

  /** Answers the renewals that can be. A lease on locks takes a majority of `expectedNodes` too. */
  grant(expectedNodes: number): void {
    const raft = this.#raft;
    if (this.#renewals.size === 0 || raft.log.commit < raft.termStart) return;
    const { confirmedRound, term, log } = raft;
    const { members } = log.configuration;
    const needed = majorityOf({ expectedNodes });
    for (const [run, pending] of this.#renewals) {
      const { contact, round, ageMs, index } = pending;
      const { self, sentAt, isReady, syncedSince } = contact.renewal as GroupMessage<'renew'>;
      const member = this.memberOf(self.id);
      if (round > confirmedRound || member?.run !== run || member.since > log.commit) continue;
      const knows = (other: Member): boolean =>
        this.matchOf(other.id) >= member.since ||
        this.#isDropped(other) ||
        this.#hasLapsed(other.run, 'syncedAt') ||
        this.#self.peers.hasEnded(other);
      const isCaughtUp = isReady && this.matchOf(self.id) >= Math.max(index, log.configurationIndex);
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

  /** Its run has taken another id. */
  #isDropped({ id, run }: Member): boolean {
    return (this.#contacts.get(run)?.renewal?.self.id ?? id) !== id;
  }

  #hasLapsed(run: number, since: 'heardAt' | 'syncedAt' = 'heardAt'): boolean {
    const contact = this.#contacts.get(run);
    const leaseMs = contact?.profile?.leaseMs ?? this.#host.settings.downAfterMs;
    return run !== this.#host.run && this.#clock.now() - (contact?.[since] ?? 0) >= LAPSE * leaseMs;
  }
}
