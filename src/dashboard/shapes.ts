// What the server sends the page, as JSON. It imports nothing, since the page is compiled apart.

export type Key = string | number;

export interface TableName {
  table: string;
  type: string;
}

export interface LinkView {
  to: string;
  lagMs: number;
  skewMs: number;
}

export interface MemberView {
  name: string;
  address: string;
  /** `'silent'` has a link, but gave no figures. */
  state: 'ok' | 'degraded' | 'down' | 'silent' | 'offline';
  problems: string[];
  links: LinkView[];
  /** How far its clock is ahead, if it uses the cluster's time in its place. */
  offsetMs?: number;
  /** Running totals of this run, and the member's own monotonic time. */
  totals?: { run: string; atMs: number; writes: number; sentBytes: number; memoryBytes: number };
}

export interface TableView extends TableName {
  rows: number;
  bytes: number;
  /** A cache's reads, on all members since each started. */
  countsHits: boolean;
  hits: number;
  misses: number;
  masked: 'values' | 'keys and values' | undefined;
}

export interface ConsensusView {
  leader?: string;
  voters: string[];
  learners: string[];
  mayFail: number;
  missing: string[];
}

export interface ClusterView {
  cluster: string;
  /** The member whose tables are shown. */
  via: string;
  members: MemberView[];
  /** Absent if no member has a group, or needs one. */
  consensus?: ConsensusView;
  /** Those that the online members have decided. */
  transactions: { commits: number; conflicts: number };
  tables: TableView[];
}

/** A value as text: `text` alone for a leaf, and for a container its summary. */
export interface Tree {
  kind: 'text' | 'number' | 'word' | 'container' | 'masked';
  text: string;
  parts?: [name: string, part: Tree][];
}

export interface RowView {
  /** Absent if it is masked. */
  key?: Key;
  label: string;
  /** Absent if the value is masked. */
  bytes?: number;
  leftMs?: number;
  isEphemeral?: boolean;
  preview: string;
}

/** Where a walk through a table stands. Slots are each member's own, so it goes on with the same one. */
export interface Cursor {
  member: string;
  slot: number;
}

export interface RowsView {
  rows: RowView[];
  /** Absent at the end. */
  next?: Cursor;
  /** The share of the table that has been passed. */
  progress: number;
}

export interface ValueView extends RowView {
  /** Absent for a large row, unless it was asked for `whole`. */
  tree?: Tree;
}

export interface ChangeView {
  kind: string;
  label: string;
  preview: string;
}

/** One line of a tail. `skipped` counts the changes before these that were too many to show. */
export interface TailView {
  changes: ChangeView[];
  skipped: number;
  error?: string;
  /** The page asks this as `renew`, or the tail ends. */
  renewal?: Renewal;
}

export interface Renewal {
  table: string;
  member: string;
  lease: string;
}

export interface ListView {
  columns: string[];
  rows: string[][];
  /** There are more rows than these. */
  isCut: boolean;
}

export type ListName = 'beacon' | 'services' | 'tasks' | 'locks' | 'config';

/** Each question of the page, and its answer. */
export interface Questions {
  cluster: [object, ClusterView];
  rows: [TableName & { find: string; from?: Cursor; limit: number }, RowsView];
  value: [TableName & { key: Key; whole?: boolean }, ValueView | null];
  list: [{ name: ListName }, ListView];
  renew: [Renewal, object];
}
