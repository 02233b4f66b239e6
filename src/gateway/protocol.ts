import { malformed } from '../base/error.js';
import { MAX_VALUE_BYTES, MIB } from '../base/limits.js';
import { ByteReader } from '../codec/byte-reader.js';
import type { ByteWriter } from '../codec/byte-writer.js';
import type { Key, Packed } from '../codec/entry.js';
import { ARRAY, UNDEFINED } from '../codec/tags.js';
import type { Range } from '../tables/table/options.js';

// What a client and its member say to each other. `docs/how-it-works/clients.md` explains it.

/** The kinds of packet. A client sends calls, and notes to those that still run. A member sends the other three. */
export const CALL = 0;
export const NOTE = 1;
export const RESULT = 2;
export const ERROR = 3;
export const EVENT = 4;

export interface Packet {
  readonly kind: number;
  /** Of the call, from 1 on each link. An event with 0 is a {@link Notice}. */
  readonly id: number;
  /** An array: the name and arguments of a call, or what a result, an error, a note or an event says. */
  readonly head: Packed;
  /** Rows, which pass through as they are stored. */
  readonly values: readonly Packed[];
}

/**
 * What a client does with a call whose link was lost. It sends a `free` one again. Of the others, a receipt says which
 * were begun. If the old member cannot confirm that, only a `write` is sent again, since it beats its lost self.
 * An `add` is a write that would count twice. A call that is made `once` leaves no result in the receipt.
 */
export type Repeat = 'free' | 'write' | 'add' | 'once';

export const CALLS = {
  open: 'free',
  leave: 'free',
  ask: 'free',
  members: 'free',
  flush: 'free',
  catchUp: 'free',
  publish: 'once',
  subscribe: 'free',
  request: 'once',
  instances: 'free',
  relay: 'free',
  grants: 'free',
  limit: 'once',
  resetLimits: 'once',

  get: 'free',
  find: 'free',
  info: 'free',
  step: 'free',
  rank: 'free',
  scan: 'free',
  collect: 'free',
  count: 'free',
  mirror: 'free',
  set: 'write',
  swap: 'write',
  remove: 'write',
  deleteEach: 'write',
  touch: 'write',
  clear: 'write',
  matchDelete: 'once',

  'cache.read': 'free',
  'cache.find': 'free',
  'cache.size': 'free',
  'cache.scan': 'free',
  'cache.deletions': 'free',
  'cache.fetch': 'free',
  'cache.set': 'write',
  'cache.delete': 'write',
  'cache.deleteByTag': 'write',
  'cache.clear': 'write',

  'counters.find': 'free',
  'counters.size': 'free',
  'counters.scan': 'free',
  'counters.top': 'free',
  'counters.add': 'add',
  'counters.delete': 'write',
  'counters.clear': 'once',

  // A save names what it began with, so one that comes again is no worse than a slow one.
  'sessions.load': 'free',
  'sessions.peek': 'free',
  'sessions.state': 'free',
  'sessions.ids': 'free',
  'sessions.size': 'free',
  'sessions.write': 'free',
  'sessions.touch': 'free',
  'sessions.end': 'free',
  'sessions.adopt': 'free',
  'sessions.follow': 'free',
  'sessions.copy': 'free',
  'sessions.markMirrored': 'free',
} as const satisfies Record<string, Repeat>;

export type CallName = keyof typeof CALLS;

/** Of one link: the calls that have no result yet, and one packet. */
export const MAX_CALLS = 65_536;
export const MAX_PACKET_BYTES = MAX_VALUE_BYTES + MIB;
export const MAX_VALUES = 100_000;
/** A message takes no further packet past this. */
export const MESSAGE_BYTES = MIB;
/** A member begins a call only this long after it sent a ping that was answered. A client bears a longer silence. */
export const LEASE_MS = 2000;
export const RECEIPT_MS = 300_000;

/** The member leaves while those calls still run. Or another has come online, and these are the addresses of all. */
export type Notice =
  readonly ['leaving', running: readonly number[]] | readonly ['members', addresses: readonly string[]];

/** Every write of that origin up to this stamp. */
export interface Position {
  readonly origin: number;
  readonly stamp: number;
}

/** A link that ended while it had calls with no result. */
export interface LostLink {
  readonly link: number;
  readonly member: string;
  readonly run: number;
}

/** Of one link: the last call that was begun, and the results after `from`, as packets, but for those that say nothing. */
export type Receipt = readonly [last: number, from: number, results: Buffer];

export interface Opened {
  /** Of the online members. */
  readonly addresses: readonly string[];
  readonly downAfterMs: number;
  /** Set if the member lacks a position: it may yet get it, or no member has it. */
  readonly lack?: 'behind' | 'lost';
  readonly receipt?: Receipt;
  /** The old member has confirmed that it begins no more calls of the lost link. */
  readonly isCertain?: boolean;
}

/** Which rows of a table a scan gives. */
export interface Query extends Range {
  readonly keysOnly?: boolean;
  readonly match?: readonly [pattern: unknown, areAny: readonly boolean[]];
  /** In key order, even if the table is not `ordered`. */
  readonly sorted?: boolean;
}

/** What a mirror hears of a row. A set or a touch takes the next of its packet's values. A clear names the rows that stay. */
export type RowChange =
  | readonly [cause: 'set' | 'touch' | 'delete' | 'expire', key: Key, deadline: number]
  | readonly [cause: 'clear', kept: readonly Key[]];

/** The head of most results. */
export const NOTHING: Packed = String.fromCharCode(ARRAY, 1, UNDEFINED);
export const NO_VALUES: readonly Packed[] = Object.freeze([]);

export function sizeOf({ head, values }: Pick<Packet, 'head' | 'values'>): number {
  let bytes = 16 + head.length;
  for (let at = 0; at < values.length; at++) bytes += 4 + values[at].length;
  return bytes;
}

export function writePacket(out: ByteWriter, { kind, id, head, values }: Packet): void {
  out.byte(kind);
  out.double(id);
  out.encoded(head, 'latin1');
  out.varint(values.length);
  for (let at = 0; at < values.length; at++) out.encoded(values[at], 'latin1');
}

export function readPackets(bytes: Buffer): Packet[] {
  const reader = new ByteReader(bytes);
  const packets: Packet[] = [];
  while (!reader.done) {
    const start = reader.at;
    const kind = reader.byte();
    const id = reader.whole();
    const head = reader.packed();
    const count = reader.varint();
    if (count > MAX_VALUES || packets.length >= 2 * MAX_CALLS) throw malformed('a message has too many parts');
    const values: Packed[] = [];
    while (values.length < count) values.push(reader.packed());
    if (reader.at - start > MAX_PACKET_BYTES) throw malformed('a call is too large');
    packets.push({ kind, id, head, values });
  }
  return packets;
}
