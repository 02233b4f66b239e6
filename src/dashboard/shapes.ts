// What the page and its server send each other, as JSON. It imports nothing, since the page is compiled apart.

/** The header for the part of a question that may hold a session's id, which an access log must not get. */
export const KEY_HEADER = 'tablemesh-key';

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
  totals?: { run: string; atMs: number; writes: number; sentBytes: number };
  /** Its index in the cluster's `processes`. */
  process?: number;
  clients: { host: string; count: number }[];
  backups: { folder: string; everyMs: number; keep?: number; ageMs?: number; state: string }[];
}

export interface TableView extends TableName {
  rows: number;
  bytes: number;
  /** A cache's reads, on all members since each started. */
  countsHits: boolean;
  hits: number;
  misses: number;
  masked: 'values' | 'keys and values' | undefined;
  /** Its keys are credentials, which stay out of links even where they are shown. */
  isSecret?: true;
  /** Its rows are the config's changes, some of which later ones have overridden. */
  isConfig?: true;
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
  /** Those of the members that gave figures. */
  processes: { memoryBytes: number; members: number }[];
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
  /** Its key as `keyLabel` spells it, or the hash of a masked one. */
  label: string;
  /** What stands for it in a link: its label, or the hash of a secret key. Absent if the key is masked. */
  link?: string;
  /** Of its key and value. Absent if the value is masked. */
  bytes?: number;
  leftMs?: number;
  isEphemeral?: boolean;
  preview: string;
}

/** Where a walk through a table stands. Slots are each member's own, so it goes on with the same one. */
export interface Cursor {
  member?: string;
  slot: number;
  /** How many matching rows are to be passed over from there. */
  skip?: number;
}

export interface RowsView {
  rows: RowView[];
  /** Whose rows they are. */
  member: string;
  /** Absent at the end. */
  next?: Cursor;
  /** The share of the table that has been passed, and the number of slots that this answer looked at. */
  progress: number;
  looked: number;
}

/** A row by its label or its link, or without a table a key of the config. */
export type Address = Partial<TableName> & { key: string; member?: string };

export interface ValueView extends RowView {
  /** Differs after each write to the row. */
  version?: number;
  /** Absent for a large row, unless it was asked for `whole`. */
  tree?: Tree;
}

/** A whole value: a text as it is, bytes in base64, and anything else as `tablemesh get` prints it. */
export interface FileView {
  extension: 'txt' | 'bin' | 'json';
  text: string;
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
  /** One page of them. */
  rows: string[][];
  total: number;
  /** Why they may not be what is so. */
  doubt?: string;
  isMasked?: boolean;
}

/** On one page of a list. */
export const LIST_ROWS = 50;

export type ListName = 'beacon' | 'services' | 'tasks' | 'schedules' | 'locks' | 'config';

/** Each question of the page, and its answer. */
export interface Questions {
  cluster: [object, ClusterView];
  rows: [TableName & { find: string; from?: Cursor; limit: number; largest?: boolean }, RowsView];
  value: [Address & { whole?: boolean }, ValueView | null];
  file: [Address, FileView];
  list: [{ name: ListName; page?: number }, ListView];
  renew: [Renewal, object];
}
