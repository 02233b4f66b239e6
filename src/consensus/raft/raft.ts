import { malformed } from '../../base/error.js';
import { MIB } from '../../base/limits.js';
import type { Configuration, GroupMessage, LogEntry, RaftMessage, Snapshot } from '../../codec/group-messages.js';
import { RaftLog, sizeOf } from './log.js';
import { Progress } from './progress.js';
import { isQuorum, quorumOf, votersOf } from './quorum.js';

export type Role = 'follower' | 'preCandidate' | 'candidate' | 'leader';

export interface RaftOptions {
  readonly id: number;
  readonly heartbeatTicks: number;
  /** A follower gives its leader up after this much silence, and campaigns within half as long again. */
  readonly electionTicks: number;
  /** A leader steps down if no quorum has answered for this long. */
  readonly quorumTicks: number;
  /** A whole number from 0 up to, but not including, `limit`. */
  random(limit: number): number;
}

const NO_EFFECTS: Buffer = Buffer.alloc(0);
const MAX_APPEND_BYTES = MIB;

/**
 * Raft, as in Ongaro's thesis: with pre-vote, check-quorum, changes of one voter at a time, leadership transfer and
 * read index. Messages and ticks go in. The owner stores `term`, `vote` and the log, sends what {@link drain} gives
 * once `term` and `vote` are stored, and applies the log up to `log.commit`.
 */
export class Raft {
  readonly id: number;
  log: RaftLog;
  term: number;
  vote: number;
  role: Role = 'follower';
  leader = 0;
  /** A node that cannot store a vote neither gives nor asks for one, and acknowledges entries without its disk. */
  mayVote = true;
  mayCampaign = true;
  /** By id, while it leads. */
  readonly followers = new Map<number, Progress>();
  /** Counts the leader's rounds of appends. Once a quorum has answered one, nobody had replaced it when that began. */
  round = 0;
  /** The index of the entry that began this node's term as leader. */
  termStart = 0;
  readonly #options: RaftOptions;
  readonly #outbox: [to: number, message: RaftMessage][] = [];
  #votes = new Map<number, boolean>();
  #ticks = 0;
  #timeout = 0;
  #transfer: { readonly to: number; ticksLeft: number; isSent: boolean } | undefined;
  /** What this follower has of its leader's log, what it last said that it had stored, and whether it must answer. */
  #acknowledged = { index: 0, round: 0, stored: 0, due: 'no' as 'no' | 'now' | 'once stored' };

  constructor(options: RaftOptions, log: RaftLog, term = log.snapshot.term, vote = 0) {
    this.id = options.id;
    this.#options = options;
    this.log = log;
    this.term = term;
    this.vote = vote;
    this.#resetTimer();
  }

  /** Also while the entry that takes its vote is not committed, since its log may be the only one that can win. */
  get isVoter(): boolean {
    return this.log.configurations.some(({ members }) => members.some(({ id, isVoter }) => isVoter && id === this.id));
  }

  /** It needs no vote but its own. */
  get isSole(): boolean {
    return isQuorum(this.log.configurations, ({ id }) => id === this.id);
  }

  /** It leads, has committed an entry of its own term, and is not handing over. */
  get mayPropose(): boolean {
    return this.role === 'leader' && this.log.commit >= this.termStart && !this.#transfer;
  }

  get confirmedRound(): number {
    return quorumOf(this.log.configurations, (id) => (id === this.id ? this.round : this.#of(id, 'round')));
  }

  tick(): void {
    this.#ticks++;
    if (this.role !== 'leader') {
      if (this.#ticks >= this.#options.electionTicks) this.leader = 0;
      if (this.#ticks >= this.#timeout) this.campaign();
      return;
    }
    for (const progress of this.followers.values()) progress.silentTicks++;
    if (this.#transfer && --this.#transfer.ticksLeft <= 0) this.#transfer = undefined;
    const answers = ({ id }: { id: number }): boolean =>
      id === this.id || (this.followers.get(id)?.silentTicks ?? Infinity) < this.#options.quorumTicks;
    if (!isQuorum(this.log.configurations, answers)) this.stepDown();
    else if (this.#ticks % this.#options.heartbeatTicks === 0) this.round++;
  }

  /** Starts a pre-vote. */
  campaign(): void {
    if (this.role === 'leader') return;
    this.stepDown();
    if (this.isVoter && this.mayVote && this.mayCampaign) this.#askForVotes('preCandidate', false);
  }

  /** Also for a follower that knows its leader to be out of reach. */
  stepDown(): void {
    this.role = 'follower';
    this.leader = 0;
    this.followers.clear();
    this.#transfer = undefined;
    this.#resetTimer();
  }

  /** Only for the founder of a group, in the term of its first snapshot, for which nobody can ask for votes. */
  lead(): void {
    this.role = 'leader';
    this.leader = this.vote = this.id;
    this.#ticks = 0;
    this.termStart = this.log.lastIndex + 1;
    this.#trackMembers();
    this.#append(undefined, NO_EFFECTS, this.log.last.stamp);
  }

  /** Only while {@link mayPropose}. Gives the entry's index. */
  propose(effects: Buffer, stamp: number): number {
    return this.#append(undefined, effects, stamp);
  }

  /** The same, once the last configuration is committed. It may differ from that by one voter. */
  reconfigure(configuration: Configuration): void {
    this.#append(configuration, NO_EFFECTS, this.log.last.stamp);
    this.#trackMembers();
  }

  /** That follower can be reached now, and may have missed what it was sent. */
  reached(id: number): void {
    const progress = this.followers.get(id);
    if (progress && progress.match < this.log.lastIndex) progress.sentRound = -1;
  }

  /** That follower was told by other means that the entry is committed. */
  toldOfCommit(id: number, index: number): void {
    const progress = this.followers.get(id);
    if (progress && progress.match >= index) progress.sentCommit = Math.max(progress.sentCommit, index);
  }

  transferTo(to: number): void {
    this.#transfer ??= { to, ticksLeft: this.#options.electionTicks, isSent: false };
  }

  /** The disk holds the log up to that entry. */
  stored(index: number, term: number | undefined): void {
    if (index <= this.log.stored || (index > this.log.snapshot.index && this.log.termAt(index) !== term)) return;
    this.log.stored = index;
    if (this.role === 'leader') this.#commit();
  }

  /** That entry is committed, and so is this log up to it, if it has it. */
  committed(index: number, term: number): void {
    if (index > this.log.commit && this.log.termAt(index) === term) this.log.commit = index;
  }

  /** The leader of that term was heard from, in a message that is not Raft's. */
  heard(from: number, term: number): void {
    if (term === this.term && this.role !== 'leader') this.#follow(from);
  }

  /** The owner passes an `installSnapshot` on only once it holds the snapshot's data. */
  step(from: number, message: RaftMessage): void {
    if (message.kind === 'committed') {
      this.committed(message.index, message.term);
    } else if (message.kind === 'requestVote') {
      this.#answerCandidate(from, message);
    } else if (message.kind === 'vote') {
      this.#count(from, message);
    } else if (message.term < this.term) {
      const rejection = { kind: 'appended', term: this.term, isRejected: true, index: 0, stored: 0, round: 0 } as const;
      if (message.kind === 'append') this.#outbox.push([from, rejection]);
    } else {
      this.#enter(message.term);
      if (message.kind === 'appended') this.#noteProgress(from, message);
      else if (this.role !== 'leader') this.#obey(from, message);
    }
  }

  /** The messages to send now. With `tellsCommit`, also to followers that lack only the news of a commit. */
  drain(tellsCommit: boolean): [to: number, message: RaftMessage][] {
    if (this.role === 'leader') for (const [id, progress] of this.followers) this.#replicate(id, progress, tellsCommit);
    else this.#acknowledge();
    return this.#outbox.splice(0);
  }

  #of(id: number, field: 'round' | 'stored'): number {
    return this.followers.get(id)?.[field] ?? 0;
  }

  #resetTimer(): void {
    const { electionTicks, random } = this.#options;
    this.#ticks = 0;
    this.#timeout = electionTicks + random(Math.ceil(electionTicks / 2));
  }

  #enter(term: number): void {
    if (term <= this.term) return;
    this.stepDown();
    this.term = term;
    this.vote = 0;
    this.#acknowledged = { index: 0, round: 0, stored: 0, due: 'no' };
  }

  #follow(leader: number): void {
    this.role = 'follower';
    this.leader = leader;
    this.#ticks = 0;
  }

  #askForVotes(role: 'preCandidate' | 'candidate', isTransfer: boolean): void {
    const isPreVote = role === 'preCandidate';
    if (!isPreVote) {
      this.#enter(this.term + 1);
      this.vote = this.id;
    }
    this.role = role;
    this.#votes = new Map([[this.id, true]]);
    const { lastIndex, last, configurations } = this.log;
    const term = this.term + Number(isPreVote);
    for (const id of new Set(configurations.flatMap(votersOf).map((voter) => voter.id)))
      if (id !== this.id)
        this.#outbox.push([id, { kind: 'requestVote', term, isPreVote, isTransfer, lastIndex, lastTerm: last.term }]);
    this.#tally();
  }

  #answerCandidate(from: number, request: GroupMessage<'requestVote'>): void {
    const { term, isPreVote, isTransfer, lastIndex, lastTerm } = request;
    // Or a node that is merely cut off from a working leader would depose it.
    if (this.leader !== 0 && !isTransfer) return;
    if (!isPreVote) this.#enter(term);
    const isUpToDate = (lastTerm - this.log.last.term || lastIndex - this.log.lastIndex) >= 0;
    const isFree = term > this.term || (term === this.term && (this.vote === 0 || this.vote === from));
    const isGranted = this.mayVote && isUpToDate && isFree;
    if (isGranted && !isPreVote) {
      this.vote = from;
      this.#resetTimer();
    }
    // The candidate may ask only because it does not know that this node's vote was taken, and then neither could win.
    const index = Math.max(this.log.snapshot.index, Math.min(this.log.commit, lastIndex));
    if (!isGranted) this.#outbox.push([from, { kind: 'committed', index, term: this.log.termAt(index) as number }]);
    this.#outbox.push([from, { kind: 'vote', term: isGranted ? term : this.term, isPreVote, isGranted }]);
  }

  #count(from: number, { term, isPreVote, isGranted }: GroupMessage<'vote'>): void {
    if (!(isPreVote && isGranted)) this.#enter(term);
    if (this.role !== (isPreVote ? 'preCandidate' : 'candidate') || term !== this.term + Number(isPreVote)) return;
    this.#votes.set(from, isGranted);
    this.#tally();
  }

  #tally(): void {
    if (!isQuorum(this.log.configurations, ({ id }) => this.#votes.get(id) === true)) return;
    if (this.role === 'preCandidate') this.#askForVotes('candidate', false);
    else this.lead();
  }

  #obey(from: number, message: GroupMessage<'append' | 'installSnapshot' | 'timeoutNow'>): void {
    this.#follow(from);
    if (message.kind === 'append') this.#take(message);
    else if (message.kind === 'installSnapshot') this.#install(message.snapshot);
    else if (this.isVoter && this.mayVote && this.mayCampaign) this.#askForVotes('candidate', true);
  }

  #take({ prevIndex, prevTerm, commit, round, entries }: GroupMessage<'append'>): void {
    const { log } = this;
    if (prevIndex > log.commit && log.termAt(prevIndex) !== prevTerm) {
      const index = prevIndex > log.lastIndex ? log.lastIndex : log.commit;
      this.#outbox.push([
        this.leader,
        { kind: 'appended', term: this.term, isRejected: true, index, stored: 0, round },
      ]);
      return;
    }
    let index = prevIndex;
    for (const entry of entries) {
      if (++index <= log.commit || log.termAt(index) === entry.term) continue;
      if (index <= log.lastIndex) log.truncate(index);
      if (entry.stamp < log.last.stamp) throw malformed('an entry of the log is stamped below the one before');
      log.push(entry);
    }
    log.commit = Math.max(log.commit, Math.min(commit, index));
    this.#owe(Math.max(index, log.commit), round, entries.length > 0 ? 'once stored' : 'now');
  }

  #install(snapshot: Snapshot): void {
    this.committed(snapshot.index, snapshot.term);
    if (snapshot.index > this.log.commit) {
      const stored = Math.min(this.log.stored, this.log.commit);
      this.log = Object.assign(new RaftLog(snapshot), { stored, written: 0 });
    }
    this.#owe(this.log.commit, 0, 'now');
  }

  #owe(index: number, round: number, due: 'now' | 'once stored'): void {
    const acknowledged = this.#acknowledged;
    acknowledged.index = Math.max(acknowledged.index, index);
    acknowledged.round = Math.max(acknowledged.round, round);
    if (acknowledged.due !== 'now') acknowledged.due = due;
  }

  #acknowledge(): void {
    const acknowledged = this.#acknowledged;
    const { index, round, due } = acknowledged;
    const stored = Math.min(index, this.log.stored);
    const isDue = due === 'now' || (due === 'once stored' && (stored === index || !this.mayVote));
    if (this.leader === 0 || !(isDue || stored > acknowledged.stored)) return;
    acknowledged.stored = stored;
    acknowledged.due = 'no';
    this.#outbox.push([this.leader, { kind: 'appended', term: this.term, isRejected: false, index, stored, round }]);
  }

  #append(configuration: Configuration | undefined, effects: Buffer, stamp: number): number {
    this.log.push({ term: this.term, stamp, configuration, effects });
    return this.log.lastIndex;
  }

  #trackMembers(): void {
    const ids = new Set(this.log.configurations.flatMap(({ members }) => members.map(({ id }) => id)));
    for (const id of this.followers.keys()) if (!ids.has(id)) this.followers.delete(id);
    for (const id of ids)
      if (id !== this.id && !this.followers.has(id)) this.followers.set(id, new Progress(this.log.lastIndex + 1));
  }

  #noteProgress(from: number, { isRejected, index, stored, round }: GroupMessage<'appended'>): void {
    const progress = this.followers.get(from);
    if (!progress || round > this.round || (!isRejected && Math.max(index, stored) > this.log.lastIndex)) return;
    progress.silentTicks = 0;
    progress.round = Math.max(progress.round, round);
    if (isRejected) {
      progress.rejected(index);
    } else {
      progress.accepted(index, stored);
      this.#commit();
    }
  }

  /** Counting replicas commits only an entry of this term. Earlier ones are committed with it. */
  #commit(): void {
    const { log } = this;
    for (let before = -1; before < log.commit; ) {
      before = log.commit;
      const index = quorumOf(log.configurations, (id) => (id === this.id ? log.stored : this.#of(id, 'stored')));
      if (index <= log.commit || index < this.termStart) return;
      log.commit = index;
      if (log.configurationIndex <= before) return;
      this.#trackMembers();
    }
  }

  #replicate(id: number, progress: Progress, tellsCommit: boolean): void {
    const { log, term, round } = this;
    const { commit, snapshot } = log;
    const append = (prevIndex: number, entries: LogEntry[]): void => {
      const prevTerm = log.termAt(prevIndex) as number;
      this.#outbox.push([id, { kind: 'append', term, prevIndex, prevTerm, commit, round, entries }]);
      progress.sentRound = round;
      progress.sentCommit = Math.min(commit, prevIndex + entries.length);
    };
    if (progress.next <= snapshot.index) {
      if (progress.sentRound === round) return;
      progress.snapshot = snapshot.index;
      progress.isProbing = true;
      this.#outbox.push([id, { kind: 'installSnapshot', term, snapshot }]);
      append(snapshot.index, []);
      return;
    }
    while (progress.hasRoom && progress.next <= log.lastIndex) {
      const entries = log.from(progress.next, MAX_APPEND_BYTES);
      append(progress.next - 1, entries);
      progress.sent(
        entries.length,
        entries.reduce((bytes, entry) => bytes + sizeOf(entry), 0),
      );
    }
    if (progress.sentRound !== round) append(progress.next - 1, []);
    const index = Math.min(commit, progress.next - 1);
    if (tellsCommit && !progress.isProbing && progress.sentCommit < index) {
      progress.sentCommit = index;
      this.#outbox.push([id, { kind: 'committed', index, term: log.termAt(index) as number }]);
    }
    const transfer = this.#transfer;
    if (transfer?.to === id && !transfer.isSent && progress.match === log.lastIndex) {
      transfer.isSent = true;
      this.#outbox.push([id, { kind: 'timeoutNow', term }]);
    }
  }
}
