import type { Entry } from '../../codec/entry.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { MergingStore } from '../../replica/merging-store.js';
import { type Descriptor, type RowReader, unfitRow } from '../descriptor.js';
import { MergingRows } from '../merging-rows.js';
import { hasFields } from '../pattern.js';
import { fold, type Versioned } from './fold.js';
import { SessionRows } from './rows.js';
import { SessionStore } from './store.js';

/** The error of `JSON.parse` would quote the session. */
function parse(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    throw unfitRow('A field of a session is not JSON.');
  }
}

function read(entries: readonly Entry[], { decode }: RowReader): unknown {
  return Object.fromEntries(Array.from(fold(entries, decode).fields, ([name, json]) => [name, parse(json)]));
}

export const SESSIONS: Descriptor = {
  merges: true,
  evicts: false,
  hasLogouts: true,
  isSecret: true,
  metrics: {
    evictions: ['session_evictions_total', 'Sessions that the node evicted to stay within a bound.'],
    refusals: ['session_refusals_total', 'New sessions that the node refused at max.'],
  },
  createStore: (head, host) => new SessionStore(head, host),
  restampValue: (fields: Versioned[], to) =>
    fields.map(([name, stamp, origin, ...rest]) => [name, to.stamp(stamp), to.origin(origin), ...rest]),
  restampNote: (heldUntil: number, to) => to.date(heldUntil),
  read,
  check: read,

  deadlineOf(entries) {
    const decoder = new ValueDecoder();
    return fold(entries, (packed) => decoder.mutable(packed)).deadline;
  },

  /** A note tells of a lifetime that was cut. A session that was only evicted may return. */
  mayHaveEnded: (store, entries) =>
    store.entriesOf(entries[0].key).some(({ note }) => note !== undefined) ||
    entries.every(({ stamp }) => stamp < store.marks.floor),

  toStored(session) {
    if (!hasFields(session) || Array.isArray(session)) throw unfitRow('A session is an object.');
    const defined = Object.entries(session as object).filter(([, value]) => value !== undefined);
    try {
      return [defined.map(([name, value]): Versioned => [name, 1, 1, JSON.stringify(value)])];
    } catch {
      throw unfitRow('A session holds only what JSON can. Write a large integer as a string.');
    }
  },

  writer(store, host) {
    const sessions = new SessionRows(new MergingRows(store as MergingStore, host), { merge: false });
    return {
      write: (key, entries, deadline) =>
        sessions.save(key, sessions.fold(entries).fields, undefined, deadline) !== undefined,
      delete: (key, notBefore) => sessions.destroy(key, notBefore),
    };
  },
};
