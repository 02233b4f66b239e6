import type { Configuration, LogEntry, Snapshot } from '../../codec/group-messages.js';

/** What an entry counts for, beside its effects. */
const ENTRY_BYTES = 64;

export function sizeOf({ effects, configuration }: LogEntry): number {
  return ENTRY_BYTES * (1 + (configuration?.members.length ?? 0)) + effects.length;
}

/** Raft's log in memory: a snapshot, and the entries after it. */
export class RaftLog {
  snapshot: Snapshot;
  commit: number;
  /** The entries up to here are on the disk for good. */
  stored: number;
  /** The entries up to here have been handed to the disk. */
  written: number;
  bytes = 0;
  #entries: LogEntry[] = [];
  /** Those of the snapshot and of the entries, in order. */
  #changes: { readonly index: number; readonly configuration: Configuration }[];

  constructor(snapshot: Snapshot, entries: readonly LogEntry[] = [], commit = 0) {
    this.snapshot = snapshot;
    this.#changes = [snapshot];
    for (const entry of entries) this.push(entry);
    this.commit = Math.max(snapshot.index, Math.min(commit, this.lastIndex));
    this.stored = this.written = this.lastIndex;
  }

  get lastIndex(): number {
    return this.snapshot.index + this.#entries.length;
  }

  get last(): LogEntry | Snapshot {
    return this.#entries.at(-1) ?? this.snapshot;
  }

  /** The latest, committed or not. */
  get configuration(): Configuration {
    return this.#changes[this.#changes.length - 1].configuration;
  }

  get configurationIndex(): number {
    return this.#changes[this.#changes.length - 1].index;
  }

  /** The latest, after the one before it unless it is known to be committed. A quorum is a majority of each. */
  get configurations(): Configuration[] {
    return this.#changes.slice(this.configurationIndex > this.commit ? -2 : -1).map((one) => one.configuration);
  }

  at(index: number): LogEntry | undefined {
    return this.#entries[index - this.snapshot.index - 1];
  }

  termAt(index: number): number | undefined {
    return index === this.snapshot.index ? this.snapshot.term : this.at(index)?.term;
  }

  /** At least one entry, if there is one. */
  from(index: number, mostBytes = Infinity): LogEntry[] {
    const entries: LogEntry[] = [];
    for (let at = index, bytes = 0; at <= this.lastIndex && bytes < mostBytes; at++) {
      const entry = this.at(at) as LogEntry;
      entries.push(entry);
      bytes += sizeOf(entry);
    }
    return entries;
  }

  push(entry: LogEntry): void {
    this.#entries.push(entry);
    this.bytes += sizeOf(entry);
    if (entry.configuration) this.#changes.push({ index: this.lastIndex, configuration: entry.configuration });
  }

  /** Removes the entries from `index` on. */
  truncate(index: number): void {
    for (const entry of this.#entries.splice(index - this.snapshot.index - 1)) this.bytes -= sizeOf(entry);
    this.#changes = this.#changes.filter((change) => change.index < index);
    this.stored = Math.min(this.stored, index - 1);
    this.written = Math.min(this.written, index - 1);
  }

  /** For a committed index that the log still holds. */
  snapshotAt(index: number): Snapshot {
    const { term, stamp } = this.at(index) ?? this.snapshot;
    const { configuration } = this.#changes.findLast((change) => change.index <= index) as Snapshot;
    return { index, term, stamp, configuration };
  }

  /** Cuts the entries up to `index`, which must be applied. */
  compact(index: number): void {
    if (index <= this.snapshot.index) return;
    const snapshot = this.snapshotAt(index);
    for (const entry of this.#entries.splice(0, index - this.snapshot.index)) this.bytes -= sizeOf(entry);
    this.#changes.splice(
      0,
      this.#changes.findLastIndex((change) => change.index <= index),
    );
    this.snapshot = snapshot;
  }
}
