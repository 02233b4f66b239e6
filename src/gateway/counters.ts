import { BOOLEAN, NAME, oneOf, type Rules, rule, TTL } from '../base/options.js';
import type { Key } from '../codec/entry.js';
import type { MergingStore } from '../replica/merging-store.js';
import { Counters } from '../tables/counters/counters.js';
import { countingOn } from '../tables/counters/limits/counting.js';
import type { Operation } from '../tables/counters/limits/operation.js';
import { MergingRows } from '../tables/merging-rows.js';
import { TOP } from '../tables/score.js';
import { KEY } from '../tables/table/options.js';
import { conforming, type Found, type Handler, optional } from './call.js';
import type { Copies } from './copies.js';
import type { GatewayHost } from './host.js';
import { findStore, writableStore } from './stores.js';

const NUMBER = rule('a number', (value) => typeof value === 'number');
const PENALTY_RULES: Rules<Record<string, unknown>> = {
  type: oneOf('renew', 'backoff', 'block'),
  limit: NUMBER,
  key: KEY,
  blockMs: TTL,
};
const OPERATION = conforming<Record<string, unknown>>({
  type: oneOf('get', 'reset', 'add', 'hit'),
  key: KEY,
  amount: NUMBER,
  windowMs: TTL,
  penalty: conforming(PENALTY_RULES),
});

/** The calls on counters, and those of rate limits. */
export function counterHandlers(host: GatewayHost, copies: Copies) {
  const { engine, catalog, services } = host;
  const handleOf = (store: MergingStore): Counters =>
    new Counters(new MergingRows(store, engine), catalog.optionsOf(store));
  const find = (name: string): MergingStore | undefined => findStore(host, 'counters', name);
  const writable = (name: string): MergingStore => writableStore(host, 'counters', name);

  return {
    'counters.find': {
      rules: [NAME, KEY],
      run(_, name: string, key: Key) {
        const store = find(name);
        const slot = store?.slotOf(key) ?? -1;
        return store && slot >= 0 ? [handleOf(store).get(key), store.deadlineAt(slot)] : undefined;
      },
    },
    'counters.size': { rules: [NAME], run: (_, name: string) => find(name)?.size ?? 0 },
    'counters.scan': {
      rules: [NAME],
      run(call, name: string) {
        const store = find(name);
        function* rows(counters: Counters, keys: Iterable<Key>): Generator<Found> {
          for (const key of keys) if (counters.has(key)) yield [key, engine.encoder.encode(counters.get(key), name)];
        }
        return call.scan(store ? rows(handleOf(store), store.rows.keys()) : []);
      },
    },
    'counters.top': {
      rules: [NAME, TOP],
      run(_, name: string, count: number) {
        const store = find(name);
        return store ? handleOf(store).top(count) : [];
      },
    },
    'counters.add': {
      rules: [NAME, KEY, NUMBER, optional(TTL)],
      run: (_, name: string, key: Key, amount: number, ttlMs?: number) =>
        handleOf(writable(name)).add(key, amount, { ttlMs }),
    },
    'counters.delete': { rules: [NAME, KEY], run: (_, name: string, key: Key) => handleOf(writable(name)).delete(key) },
    'counters.clear': {
      rules: [NAME],
      blocks: true,
      async run(call, name: string) {
        const store = writable(name);
        const counters = handleOf(store);
        await call.inSteps([...store.rows.keys()], (key) => Number(counters.delete(key)));
        await copies.made();
      },
    },
    limit: {
      rules: [NAME, OPERATION, BOOLEAN],
      run: (_, limiter: string, operation: Operation, exact: boolean) =>
        countingOn(services, exact).perform(limiter, operation),
    },
    resetLimits: {
      rules: [NAME],
      run(_, limiter: string) {
        countingOn(services, false).resetAll(limiter);
        return copies.made();
      },
    },
  } satisfies Record<string, Handler>;
}
