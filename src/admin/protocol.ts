import { KIB, RESERVED } from '../base/limits.js';
import {
  BOOLEAN,
  checkArgument,
  checkOptions,
  DURATION,
  listOf,
  NAME,
  oneOf,
  type Rule,
  rule,
  TEXT,
  TTL,
  wholeNumber,
} from '../base/options.js';
import type { Member } from '../cluster/roster.js';
import { isKey, type Key, TABLE_TYPES, type TableType } from '../codec/entry.js';
import { CHOSEN_KEYS } from '../disk/restore-choice.js';
import type { RestoreOptions, TableChanges } from '../tables/host.js';
import type { ChosenRows } from '../tables/restorer.js';
import type { Health } from './health.js';
import type { PeerStats, Stats } from './stats.js';

// What a client asks of a member. Later releases keep every request and field here, and may add more. A member refuses
// a request's field that it does not know, since passing over one such as `dryRun` would do harm. A client passes over
// a reply's.

/** The most bytes of rows in one request or reply. */
export const CHUNK_BYTES = 256 * KIB;
/** A member frees what it keeps for a client that has asked nothing for this long. */
export const LEASE_MS = 30_000;
export const MODES = ['keep', 'overwrite', 'replace'] as const;
export type Mode = (typeof MODES)[number];

export interface TableSummary {
  name: string;
  type: TableType;
  rows: number;
  /** What it takes in the member's memory. */
  bytes: number;
}

/** What a write to a table has to know. All but `now` are absent where the member does not hold or has not opened it. */
export interface Description {
  now: number;
  type?: TableType;
  key?: string | number;
  ttlMs?: number;
  staleMs?: number;
  rows?: number;
}

/** A part of a stream of frames. `passed` counts the rows that were looked at so far. */
export interface Chunk {
  bytes: Buffer;
  passed: number;
  done: boolean;
}

/** How far a commit has got. It is `done` once the rows are written and flushed. */
export interface Outcome {
  done: boolean;
  written: number;
  skipped: number;
  expired: number;
  deleted: number;
  /** Of the written rows, those that took the place of one written since the commit began. */
  repeated: number;
  /** The caches that a whole dump's restore left out. Like `tables`, it is empty until the work is done. */
  leftOut: string[];
  tables: TableChanges[];
}

/** How the rows of an upload are written. */
export interface Commit extends ChosenRows, Pick<RestoreOptions, 'reviveMs' | 'dryRun'> {
  mode: Mode;
  /** The rows are those of a dump, and the user named no table. */
  whole?: boolean;
  /** No key comes twice. */
  distinct?: boolean;
}

/** One member's account of itself. */
export interface Report {
  health: Health;
  peers: PeerStats[];
  /** Stands for the writes that it had applied. Absent if more came while it made the digests. */
  seen: number | undefined;
  digests: { name: string; type: TableType; digest: number }[];
}

export interface ClusterStatus {
  /** The answering member first. A report is absent if that member is offline, or did not give one. */
  members: (Member & { id: string | undefined; report: Report | undefined })[];
}

/** The backups that a member takes by itself. */
export interface BackupReport {
  folder: string;
  everyMs: number;
  /** Absent if all are kept. */
  keep?: number;
  /** Of the last good one. */
  ageMs?: number;
  state: 'ok' | 'waiting' | 'overdue' | 'failed';
}

/** What a member can say of itself without looking at a row. The counts are of its run. */
export interface Vitals {
  id: string;
  /** Its monotonic clock. */
  atMs: number;
  /** How far its own clock is ahead of the time that it uses. */
  offsetMs: number;
  health: Health;
  peers: PeerStats[];
  writes: number;
  /** Of its whole process. */
  memoryBytes: number;
  caches: { name: string; hits: number; misses: number }[];
  /** This and the rest are absent from a member of the last release. */
  transactions?: Stats['transactions'];
  /** The same for the nodes of one process. */
  process?: string;
  /** Its locks and singletons count only while it has one. */
  hasLease?: boolean;
  /** How many are connected from each host. */
  clients?: { host: string; count: number }[];
  backups?: BackupReport[];
}

export interface Overview {
  /** The answering member first. Vitals are absent if that member is offline, or slow to answer. */
  members: (Member & { id: string | undefined; vitals: Vitals | undefined })[];
  tables: TableSummary[];
}

/** What `recover` would do on a member. */
export interface Recovery {
  /** With one, it would do nothing. */
  leader: string | undefined;
  /** Whether the member has been in a group. */
  hasGroup: boolean;
  /** Its peers have a leader in another group than its own. */
  standsAside: boolean;
  /** The nodes that it would go on without. */
  missing: string[];
  /** The other online members that need a leader and have none. */
  leaderless: { name: string; address: string | undefined }[];
}

/** What `recover` did. */
export interface Recovered {
  /** False if a leader came first. */
  recovered: boolean;
  leader: string | undefined;
  missing: string[];
  /** Why calls are refused all the same: too few of `expectedNodes` are online. */
  refusal: string | undefined;
}

/** A row, with its value if that is small and not deeply nested. */
export interface RowPreview {
  key: Key;
  /** Of its encoded values. */
  bytes: number;
  /** Differs after each write to it. */
  version?: number;
  leftMs?: number;
  isEphemeral?: boolean;
  value?: unknown;
}

/** Those `keys`, or else the rows from a slot on whose keys begin with `prefix`. */
export interface Browse {
  table: string;
  type: TableType;
  limit: number;
  from?: number;
  prefix?: string;
  keys?: Key[];
  /** Only the rows whose keys have this `hashOf`. */
  hash?: string;
  /** The largest rows of the stretch, in place of its first. */
  largest?: boolean;
  /** Slots are each member's own, so the request is passed on to the one whose earlier answer it goes on from. */
  member?: string;
}

export interface Browsed {
  /** Whose rows and slots these are. Absent from a member of the last release. */
  member?: string;
  rows: RowPreview[];
  /** The slot to go on from, unless it has reached the table's `end`. */
  next: number;
  end: number;
}

type Nothing = Record<string, never>;

/** Each request's fields, and its reply. */
export interface Exchanges {
  /** A page of the list, by name. `more`: ask again for those `after` its last. */
  tables: [{ after?: string }, { tables: TableSummary[]; more?: boolean }];
  describe: [{ table: string }, Description];
  status: [Nothing, ClusterStatus];
  /** Rows that are due by `horizon` are left out of the digests. */
  report: [{ horizon: number }, Report];
  overview: [Nothing, Overview];
  vitals: [Nothing, Vitals];
  /** It waits until the member is ready, since only then does that know who is missing. */
  recovery: [{ timeoutMs: number }, Recovery];
  /** `missing` are those that the operator was shown. The member refuses if others have gone missing since. */
  recover: [{ missing: string[]; timeoutMs: number }, Recovered];
  browse: [Browse, Browsed];
  /** With no `tables`, all that a dump holds. With `largest`, only rows that are among that many largest so far. */
  read: [
    ChosenRows & { tables?: string[]; textKeys?: boolean; match?: unknown; largest?: number; limit?: number },
    { job: number; rows: number },
  ];
  /** A read for a dump or an export, which waits for the whole of the rows. `written`: a write to them is known. */
  backup: [
    { tables?: string[]; logouts?: boolean; allowStale?: boolean; timeoutMs: number },
    { job: number; rows: number; written: boolean; now: number },
  ];
  watch: [{ table: string }, { job: number }];
  next: [{ job: number }, Chunk];
  end: [{ job: number }, Nothing];
  delete: [{ table: string; key: Key }, { existed: boolean }];
  /** Deletes every row, and with `drop` the table too. */
  clear: [{ table: string; drop?: boolean }, { rows: number }];
  upload: [Nothing, { job: number }];
  append: [{ job: number; bytes: Buffer }, Nothing];
  commit: [Commit & { job: number }, Nothing];
  outcome: [{ job: number }, Outcome];
  renew: [Nothing, Nothing];
  leave: [Nothing, Nothing];
}

export type RequestName = keyof Exchanges;
export type Request<Name extends RequestName> = Exchanges[Name][0];
export type Reply<Name extends RequestName> = Exchanges[Name][1];

export const LARGEST = rule(
  'a whole number from 1 to 1000',
  (value) => wholeNumber(1).accepts(value) && Number(value) <= 1000,
);
const JOB = wholeNumber(1);
const KEY = rule('a string or a finite number', isKey);
const BYTES = rule(`up to ${CHUNK_BYTES} bytes`, (value) => Buffer.isBuffer(value) && value.length <= CHUNK_BYTES);

function upTo(most: number, item: Rule): Rule {
  const { expected, accepts } = listOf(item);
  return rule(`${expected}, of at most ${most}`, (value) => accepts(value) && (value as []).length <= most);
}

const PREFIXES = upTo(2, TEXT);

/** For each request, the fields that it must have and those that it may. */
export const FIELDS: Record<RequestName, [required: Record<string, Rule>, optional?: Record<string, Rule>]> = {
  tables: [{}, { after: NAME }],
  describe: [{ table: NAME }],
  status: [{}],
  report: [{ horizon: wholeNumber(0) }],
  overview: [{}],
  vitals: [{}],
  recovery: [{ timeoutMs: DURATION }],
  recover: [{ missing: upTo(10_000, TEXT), timeoutMs: DURATION }],
  browse: [
    {
      table: NAME,
      type: oneOf(...TABLE_TYPES),
      limit: rule('a number from 1 to 100', (limit) => Number(limit) >= 1 && Number(limit) <= 100),
    },
    {
      from: wholeNumber(0),
      prefix: rule('a string', (prefix) => typeof prefix === 'string'),
      keys: upTo(16, KEY),
      hash: TEXT,
      largest: BOOLEAN,
      member: NAME,
    },
  ],
  read: [
    {},
    {
      tables: upTo(1000, NAME),
      keys: upTo(16, KEY),
      prefixes: PREFIXES,
      textKeys: BOOLEAN,
      match: rule('a value', () => true),
      largest: LARGEST,
      limit: wholeNumber(0),
    },
  ],
  backup: [{ timeoutMs: DURATION }, { tables: upTo(1000, NAME), logouts: BOOLEAN, allowStale: BOOLEAN }],
  watch: [{ table: NAME }],
  next: [{ job: JOB }],
  end: [{ job: JOB }],
  delete: [{ table: NAME, key: KEY }],
  clear: [{ table: NAME }, { drop: BOOLEAN }],
  upload: [{}],
  append: [{ job: JOB, bytes: BYTES }],
  commit: [
    { job: JOB, mode: oneOf(...MODES) },
    { dryRun: BOOLEAN, whole: BOOLEAN, distinct: BOOLEAN, keys: CHOSEN_KEYS, prefixes: PREFIXES, reviveMs: TTL },
  ],
  outcome: [{ job: JOB }],
  renew: [{}],
  leave: [{}],
};

export function topicOf(name: RequestName): string {
  return `${RESERVED}visitor:${name}`;
}

export function checkRequest(name: RequestName, given: object): Record<string, unknown> {
  const [required, optional] = FIELDS[name];
  const request = checkOptions(name, given as Record<string, unknown>, { ...required, ...optional });
  for (const [field, rule] of Object.entries(required)) checkArgument(name, field, request[field], rule);
  return request;
}
