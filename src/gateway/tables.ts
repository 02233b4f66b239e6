import { TablemeshError } from '../base/error.js';
import { BOOLEAN, either, listOf, NAME, type Rules, rule, TTL } from '../base/options.js';
import { headOf, type Key, type Packed } from '../codec/entry.js';
import { checkKey } from '../codec/key.js';
import { readingOf } from '../consensus/machine/calls.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import { deadlineIn } from '../tables/deadline.js';
import { compilePattern, withSymbols } from '../tables/pattern.js';
import { Finder } from '../tables/table/finder.js';
import { keepHeld } from '../tables/table/held-fields.js';
import {
  checkKeyField,
  checkOrderedBy,
  FIELD,
  KEY,
  RANGE_RULES,
  SEARCH_RULES,
  type TableOptions,
} from '../tables/table/options.js';
import { type Call, conforming, type Found, type Handler, optional } from './call.js';
import type { Copies } from './copies.js';
import { feed } from './feed.js';
import type { GatewayHost } from './host.js';
import type { Query } from './protocol.js';
import { findStore, writableStore } from './stores.js';

/** The sets of options that clients may search one table with. The member keeps the indexes of each. */
const MAX_FINDERS = 8;
const MAX_INDEXES = 32;

const OPTIONS = conforming(SEARCH_RULES);
const MATCH = rule('a pattern', (value) => Array.isArray(value) && listOf(BOOLEAN).accepts(value[1]));
const QUERY_RULES: Rules<Query> = { ...RANGE_RULES, keysOnly: BOOLEAN, match: MATCH, sorted: BOOLEAN };
const VERSION = rule('a version', (value) => typeof value === 'string');

function contentOf(store: LastWriteStore | undefined, key: Key): Packed | undefined {
  const slot = store?.slotOf(key) ?? -1;
  return slot < 0 ? undefined : store?.contentAt(slot);
}

/** The calls on plain tables. A write obeys the `key` and `ttlMs` that the member opened its table with, if it gives none. */
export function tableHandlers(host: GatewayHost, copies: Copies) {
  const { engine, catalog } = host;
  const { replica, runtime } = engine;
  const finders = new WeakMap<LastWriteStore, Map<string, Finder>>();
  const find = (name: string): LastWriteStore | undefined => findStore(host, 'table', name);
  const writable = (name: string): LastWriteStore => writableStore(host, 'table', name);

  function finderOf(store: LastWriteStore, { key, indexes = [], ordered = false }: TableOptions = {}): Finder {
    const kept = finders.get(store) ?? new Map<string, Finder>();
    const terms = JSON.stringify([key, indexes.map((index) => JSON.stringify(index)).sort(), ordered]);
    if (!kept.has(terms) && (kept.size === MAX_FINDERS || indexes.length > MAX_INDEXES)) {
      throw new TablemeshError(
        'LIMIT_EXCEEDED',
        `Clients may search ${store.head.name} with ${MAX_FINDERS} sets of options, each of up to ${MAX_INDEXES} indexes. Give them all the same.`,
      );
    }
    if (!kept.has(terms)) finders.set(store, kept.set(terms, new Finder(store, engine, { key, indexes, ordered })));
    return kept.get(terms) as Finder;
  }

  /** The rows among which all are that the query asks for, and the test for those. */
  function search(store: LastWriteStore | undefined, options: TableOptions | undefined, query: Query) {
    const { match, by, sorted, keysOnly, limit = Infinity } = query;
    if (store && by !== undefined) checkOrderedBy('range', store.head.name, options ?? {}, by);
    const pattern = match && withSymbols(...match);
    const matches = match && compilePattern('match', pattern);
    let left = limit;
    function* rows(): Generator<Found> {
      if (!store || left === 0) return;
      const finder = finderOf(store, options);
      const inOrder = (options?.ordered || sorted || by !== undefined) && !match;
      for (const [key, slot] of inOrder ? finder.steadyRange(query) : finder.candidates(pattern)) {
        yield keysOnly ? [key] : [key, store.contentAt(slot)];
        if (left === 0) return;
      }
    }
    const wanted = (row: Found): Found | undefined => {
      if (matches && !matches(store?.decoder.mutable(row[1] as Packed))) return undefined;
      left--;
      return row;
    };
    return { rows: rows(), wanted };
  }

  /** One that waits for its reader cannot hold writes back, since that reader may be awaiting one. */
  function scanning(isPaced: boolean): Handler {
    return {
      rules: [NAME, OPTIONS, conforming(QUERY_RULES)],
      holdsWrites: !isPaced,
      run(call, name: string, options: TableOptions, query: Query = {}) {
        const { rows, wanted } = search(find(name), options, query.match ? { ...query, keysOnly: false } : query);
        return call.scan(rows, wanted, isPaced);
      },
    };
  }

  async function countMatches(
    call: Call,
    store: LastWriteStore | undefined,
    options: TableOptions,
    match: Query['match'],
    visit?: (key: Key) => void,
  ): Promise<number> {
    const { rows, wanted } = search(store, options, { match });
    let count = 0;
    await call.inSteps(rows, (row) => {
      if (wanted(row) && ++count) visit?.(row[0]);
      return row[1]?.length ?? 0;
    });
    return count;
  }

  function check(store: LastWriteStore, key: Key, value: Packed | undefined): Key {
    const { name } = store.head;
    const field = catalog.optionsOf(store).key;
    if (field !== undefined && value !== undefined) checkKeyField(name, field, store.decoder.mutable(value), key);
    return checkKey(name, key);
  }

  function withHeldFields(store: LastWriteStore, keys: readonly Key[], values: readonly Packed[]): Packed[] {
    const read = (packed: Packed | undefined): unknown => packed && store.decoder.mutable(packed);
    return keys.map((key, at) => {
      const row = keepHeld(read(values[at]), read(values[keys.length + at]), read(contentOf(store, key)));
      return engine.encoder.encode(row, store.head.name, key);
    });
  }

  const deadlineOf = (store: LastWriteStore, ttlMs = catalog.optionsOf(store).ttlMs): number =>
    deadlineIn(runtime, ttlMs);

  return {
    get: {
      rules: [NAME, KEY, optional(BOOLEAN)],
      run(call, name: string, key: Key, withVersion?: boolean) {
        const store = find(name);
        call.give(contentOf(store, key));
        return withVersion && readingOf(store, key)[1];
      },
    },
    find: {
      rules: [NAME, KEY],
      run(_, name: string, key: Key) {
        const store = find(name);
        const slot = store?.slotOf(key) ?? -1;
        return slot < 0 ? undefined : store?.deadlineAt(slot);
      },
    },
    info: {
      rules: [NAME],
      run(_, name: string) {
        const store = find(name);
        return [store?.size ?? 0, store?.bytes ?? 0];
      },
    },
    step: {
      rules: [NAME, OPTIONS, optional(KEY), BOOLEAN],
      run(_, name: string, options: TableOptions, key: Key | undefined, reverse: boolean) {
        const store = find(name);
        return store && finderOf(store, options).order.step(key, reverse);
      },
    },
    rank: {
      rules: [NAME, OPTIONS, KEY, FIELD, BOOLEAN],
      run(_, name: string, options: TableOptions, key: Key, by: string | number, reverse: boolean) {
        const store = find(name);
        checkOrderedBy('rank', name, options, by);
        return store && finderOf(store, options).rank(key, { by, reverse });
      },
    },
    scan: scanning(true),
    collect: scanning(false),
    count: {
      rules: [NAME, OPTIONS, MATCH],
      holdsWrites: true,
      run: (call, name: string, options: TableOptions, match: Query['match']) =>
        countMatches(call, find(name), options, match),
    },
    mirror: {
      rules: [NAME, optional(KEY)],
      run: (call, name: string, key: Key | undefined) =>
        feed(call, find(name), key, (made) => replica.onceMade(headOf(name), made)),
    },
    /** With twice as many values as keys, the later half are the rows before the client's schema stripped them. */
    set: {
      rules: [NAME, either(KEY, listOf(KEY)), optional(TTL)],
      run({ values }, name: string, given: Key | Key[], ttlMs: number | undefined) {
        const store = writable(name);
        const keys = Array.isArray(given) ? given : [given];
        const rows = values.length === 2 * keys.length ? withHeldFields(store, keys, values) : values;
        const checked = rows.map((value, at) => check(store, keys[at], value));
        const deadline = deadlineOf(store, ttlMs);
        if (rows.length > 1) store.checkRoom(rows.length);
        for (let at = 0; at < rows.length; at++) replica.write(store, checked[at], rows[at], deadline);
      },
    },
    /** Writes the value, or with none deletes, if the row is still of that version. One that exists keeps its deadline. */
    swap: {
      rules: [NAME, KEY, VERSION, optional(TTL)],
      run({ values: [value] }, name: string, key: Key, version: string, ttlMs: number | undefined) {
        const store = writable(name);
        const checked = check(store, key, value);
        if (readingOf(store, key)[1] !== version) return false;
        replica.write(store, checked, value, version ? store.deadlineAt(store.slotOf(key)) : deadlineOf(store, ttlMs));
        return true;
      },
    },
    remove: {
      rules: [NAME, KEY, BOOLEAN],
      run(call, name: string, key: Key, takes: boolean) {
        const store = writable(name);
        const value = contentOf(store, key);
        if (takes && !call.give(value)) return false;
        replica.write(store, checkKey(name, key), undefined, 0);
        return value !== undefined;
      },
    },
    touch: {
      rules: [NAME, KEY, TTL],
      run(_, name: string, key: Key, ttlMs: number) {
        const store = writable(name);
        const slot = store.slotOf(key);
        if (slot >= 0) replica.offer(store, store.touchAt(slot, deadlineIn(runtime, ttlMs), replica.clock.next()));
        return slot >= 0;
      },
    },
    deleteEach: {
      rules: [NAME, listOf(KEY)],
      run(_, name: string, keys: Key[]) {
        const store = writable(name);
        for (const key of keys) replica.write(store, checkKey(name, key), undefined, 0);
      },
    },
    clear: { rules: [NAME], run: (_, name: string) => replica.clear(writable(name), false) },
    matchDelete: {
      rules: [NAME, OPTIONS, MATCH],
      blocks: true,
      async run(call, name: string, options: TableOptions, match: Query['match']) {
        const store = writable(name);
        const count = await countMatches(call, store, options, match, (key) => replica.write(store, key, undefined, 0));
        await copies.made();
        return count;
      },
    },
  } satisfies Record<string, Handler>;
}
