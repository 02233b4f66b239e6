import { headOf, plainEntry } from '../codec/entry.js';
import type { Ballot, GroupId, LogEntry, Snapshot, StoredGroup } from '../codec/group-messages.js';
import { type RecordSink, readRecords } from '../codec/records.js';
import { beatOf, type GroupHost } from './host.js';
import { type Folder, LogFile, readLogFile } from './log-file.js';
import { mayBeOutdated } from './machine/write-set.js';
import { RaftLog } from './raft/log.js';
import { Raft } from './raft/raft.js';
import { compareGroups } from './recovery.js';

export const TICKS_PER_BEAT = 4;
const ELECTION_TICKS = 2 * TICKS_PER_BEAT + 1;
const MAX_RETIRED = 256;

/** This node's part of a group: its id, its log and its promises, kept in its folder and applied to its tables. */
export class GroupState {
  /** Without a folder each run has a new one, so no voter can forget a promise. */
  id: number;
  raft: Raft | undefined;
  /** It takes no part in its group while it has any. */
  promises: readonly Ballot[] = [];
  /** The ids of folders that this one has absorbed. Their voters never run again. */
  retired: readonly number[] = [];
  applied = 0;
  /** An earlier run left this state. */
  isRestored = false;
  file: LogFile | undefined;
  readonly #host: GroupHost;
  #group: GroupId | undefined;
  /** The last one for which the tables were synced while they held its snapshot. */
  #syncedFor: Raft | undefined;

  constructor(host: GroupHost) {
    this.#host = host;
    this.id = host.run;
  }

  get group(): GroupId | undefined {
    const roots = this.raft?.log.configuration.roots;
    if (this.#group && roots && roots !== this.#group.roots) this.#group = { ...this.#group, roots };
    return this.#group;
  }

  /** The origin of the group's writes, or 0. */
  get origin(): number {
    return this.#group?.id ?? 0;
  }

  /** The tables hold the data of the log's snapshot. */
  get holdsSnapshot(): boolean {
    return this.raft !== undefined && this.covers(this.origin, this.raft.log.snapshot.stamp);
  }

  /** Nothing is left to cut from the log, or to write. */
  get isCompact(): boolean {
    return this.raft?.log.bytes === 0 && this.mayVote && !this.file?.holdsErased;
  }

  get mayVote(): boolean {
    return !this.file?.failure;
  }

  covers(origin: number, stamp: number): boolean {
    return this.#host.replica.seen.get(origin) >= stamp;
  }

  /** `synced` is called whenever the disk has done something. */
  open(folder: Folder, synced: () => void): void {
    const { runtime, log } = this.#host;
    this.file = new LogFile(folder, runtime, log, () => this.#stored(), synced);
    const stored = readLogFile(folder.files, folder.path);
    if (!stored) return;
    ({ id: this.id, promises: this.promises, retired: this.retired } = stored);
    this.#restore(stored, stored.term, stored.vote);
  }

  /**
   * Takes the place of the voter of a folder whose rows this node holds. The more complete log has every committed
   * entry of the other. Returns whether that is on this node's disk for good.
   */
  absorb(stored: StoredGroup): boolean {
    const own = this.raft;
    const order = compareGroups(stored.group, this.group);
    const { snapshot, entries } = stored;
    const isLater =
      (order ||
        ((entries.at(-1) ?? snapshot)?.term ?? 0) - (own?.log.last.term ?? 0) ||
        (snapshot?.index ?? 0) + entries.length - (own?.log.lastIndex ?? 0)) > 0;
    const term = order === 0 ? Math.max(stored.term, own?.term ?? 0) : stored.term;
    if (isLater) this.#restore(stored, term, order === 0 && term === own?.term ? own.vote : this.id);
    this.promises = [...this.promises, ...stored.promises].filter(({ group }) => compareGroups(group, this.group) > 0);
    this.retired = [...new Set([...this.retired, ...stored.retired, stored.id])].slice(-MAX_RETIRED);
    this.isRestored = true;
    return this.keep();
  }

  /** Leaves its group, if it has one, for this. */
  enter(group: GroupId, snapshot: Snapshot): Raft {
    this.#group = group;
    this.promises = [];
    const raft = this.#start(new RaftLog(snapshot));
    this.keep();
    return raft;
  }

  /** Returns whether the folder, if there is one, holds the state as it is. */
  keep(): boolean {
    return this.file?.rewrite(this.raft) ?? true;
  }

  /** Returns false if the term or the vote could not be stored, so that nothing may be sent on their strength. */
  save(raft: Raft): boolean {
    // A newcomer's tables may catch up after it has entered. Without them, its entries are no use after a power cut.
    if (this.#syncedFor !== raft && this.holdsSnapshot && this.file?.syncTables()) this.#syncedFor = raft;
    if (this.file) this.file.save(raft);
    else raft.stored(raft.log.lastIndex, raft.log.last.term);
    raft.mayVote = this.mayVote;
    return this.file?.holdsVoteOf(raft) ?? true;
  }

  /** Gives the committed entries to the tables, as writes of the group. Returns whether there were any. */
  apply({ log }: Raft): boolean {
    const { replica, replicator } = this.#host;
    const { origin } = this;
    const before = this.applied;
    this.applied = Math.max(this.applied, log.snapshot.index);
    if (this.applied === log.commit || !this.holdsSnapshot) return this.applied > before;
    // Until a pull adopts its `seen`, an entry that it covers could slip a deleted row past the reconcile.
    if (!this.covers(origin, replicator.pulls.current?.pending.get(origin) ?? 0)) return false;
    while (this.applied < log.commit) {
      const { effects, stamp } = log.at(++this.applied) as LogEntry;
      if (this.covers(origin, stamp)) continue;
      this.#host.log.guard('Applying an entry of the log', () =>
        this.#make(effects, (head, entry) => replica.apply(head, entry)),
      );
      replica.advance(origin, stamp);
    }
    replicator.advanced();
    return true;
  }

  close(): void {
    if (this.raft && this.file?.holdsErased) {
      this.raft.log.compact(this.applied);
      this.keep();
    }
    this.file?.close();
  }

  /** The entries that the tables lack. */
  unapplied(): LogEntry[] {
    const entries = this.holdsSnapshot ? (this.raft?.log.from(this.raft.log.snapshot.index + 1) ?? []) : [];
    return entries.filter(({ stamp, effects }) => effects.length > 0 && !this.covers(this.origin, stamp));
  }

  /** Makes the effects of an earlier group as this node's own writes, since that group may live on. They keep their rank. */
  salvage(origin: number, entries: readonly LogEntry[]): void {
    const { replica } = this.#host;
    for (const { stamp, effects } of entries.filter(({ stamp }) => !this.covers(origin, stamp))) {
      replica.clock.observe(stamp);
      this.#host.replicator.broadcast.together(() =>
        this.#make(effects, ({ name }, effect) => {
          if (mayBeOutdated(replica, name, effect)) return;
          const { key, value, deadline, base, rankStamp, rankOrigin } = effect;
          const own = plainEntry(
            key,
            value,
            deadline,
            replica.clock.next(),
            replica.origin,
            base,
            rankStamp,
            rankOrigin,
          );
          replica.offer(replica.store(headOf(name)), own);
        }),
      );
    }
  }

  /** The disk gets all of an entry or none, and so all of each transaction. */
  #make(effects: Buffer, entry: RecordSink['entry']): void {
    const { journal } = this.#host.replica;
    if (journal) journal.together(() => readRecords(effects, { entry }));
    else readRecords(effects, { entry });
  }

  #restore({ group, snapshot, entries, commit }: StoredGroup, term: number, vote: number): void {
    this.isRestored = true;
    if (!group || !snapshot) return;
    this.#group = group;
    this.#start(new RaftLog(snapshot, entries, commit), term, vote);
  }

  #start(log: RaftLog, term?: number, vote?: number): Raft {
    const { runtime, settings, replica } = this.#host;
    const options = {
      id: this.id,
      heartbeatTicks: TICKS_PER_BEAT,
      electionTicks: ELECTION_TICKS,
      quorumTicks: Math.ceil((TICKS_PER_BEAT * settings.downAfterMs) / beatOf(settings)),
      random: (limit: number) => runtime.randomId() % limit,
    };
    replica.clock.observe(log.last.stamp, replica.alsoOwn.has(this.origin));
    this.applied = log.snapshot.index;
    this.raft = new Raft(options, log, term, vote);
    return this.raft;
  }

  #stored(): StoredGroup {
    const { id, promises, retired, group, raft } = this;
    const snapshot = raft?.log.snapshot;
    const tail = {
      term: raft?.term ?? 0,
      vote: raft?.vote ?? 0,
      commit: 0,
      from: (snapshot?.index ?? 0) + 1,
      entries: [],
    };
    return { kind: 'whole', id, promises, retired, group, snapshot, ...tail };
  }
}
