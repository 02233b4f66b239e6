// What a node and a client do alike. Every call is awaited, which changes nothing for a node.
import fc from 'fast-check';
import { ABSENT, ANY } from 'tablemesh';
import { Atomic } from 'tablemesh/atomic';
import { RateLimitStore } from 'tablemesh/express-rate-limit';
import { ThrottlerStorage } from 'tablemesh/nestjs-throttler';
import { createUseCacheHandler } from 'tablemesh/next';
import { Services } from 'tablemesh/services';
import { createDriver } from 'tablemesh/unstorage';
import { describe, expect, test, vi } from 'vitest';
import { collect, openClient } from '../support/clients.js';
import { eventually, openNode, startCluster } from '../support/nodes.js';

const HOUR = 3_600_000;
const fails = (call, code, message = '') =>
  expect((async () => call())()).rejects.toMatchObject({ code, message: expect.stringContaining(message) });

describe.each(['node', 'client'])('a %s', (kind) => {
  /** `one` is what is tested, and `twin` another of its kind at the `other` member. */
  async function start() {
    const [member, other] = await startCluster(2);
    const [one, twin] = kind === 'node' ? [member, other] : await Promise.all([openClient(member), openClient(other)]);
    return { one, twin, member, other };
  }

  test('stores every kind of value, under text and number keys, and gives it back frozen', async () => {
    const { one, other } = await start();
    const table = one.table('t');
    const row = {
      at: new Date(5),
      big: 2n ** 70n,
      bytes: Buffer.of(1),
      tags: new Set(['é', '東']),
      deep: { list: [null] },
    };
    await table.set('1', row);
    await table.set(1, false);
    await table.set(-0, '');
    expect([await table.get('1'), await table.get(1), await table.get(0), await table.get(2)]).toEqual([
      row,
      false,
      '',
      undefined,
    ]);
    expect(Object.isFrozen((await table.get('1')).deep.list)).toBe(true);
    expect([await table.has(1), await table.has(2), await table.size, await table.count()]).toEqual([
      true,
      false,
      3,
      3,
    ]);
    expect(await table.info()).toMatchObject({ name: 't', type: 'table', size: 3, indexes: [], ordered: false });
    await one.flush();
    expect(other.table('t').get('1')).toEqual(row);
    expect([await table.delete(1), await table.delete(1), await table.take(0), await table.take(0)]).toEqual([
      true,
      false,
      '',
      undefined,
    ]);
    await table.clear();
    expect(await table.size).toBe(0);
  });

  test('refuses bad input by name, and writes nothing', async () => {
    const { one } = await start();
    const users = one.table('users', { key: 'id' });
    await fails(() => users.set('a', { id: 'a', avatar() {} }), 'INVALID_VALUE', 'users["a"].avatar');
    await fails(() => users.set('a', { id: 'b' }), 'INVALID_KEY');
    await fails(() => users.get(undefined), 'INVALID_KEY');
    await fails(() => users.set('k'.repeat(5000), {}), 'LIMIT_EXCEEDED');
    await fails(() => users.set('a', { id: 'a' }, { ttl: 5 }), 'INVALID_OPTION', '"ttl"');
    await fails(() => users.insert([{ id: 'a' }, {}]), 'INVALID_KEY');
    await fails(() => users.match({ id: undefined }), 'INVALID_OPTION', 'ABSENT');
    await fails(() => users.select(async () => false), 'INVALID_OPTION', 'async');
    await fails(() => users.range(), 'INVALID_OPTION', 'not ordered');
    await fails(() => one.table('users', { key: 'email' }), 'INVALID_OPTION', 'another key');
    await fails(() => one.table('tablemesh:x'), 'INVALID_OPTION', 'reserved');
    await fails(() => one.counters('n').add('k', '1'), 'INVALID_VALUE');
    expect(await users.size).toBe(0);
    await users.insert({ id: 'a', n: 1 });
    await fails(() => users.update('a', (row) => void row.n++), 'INVALID_VALUE', 'did not return it');
    await fails(() => one.cache('users').get('a'), 'TYPE_MISMATCH');
    expect(await users.get('a')).toEqual({ id: 'a', n: 1 });
    expect(one.table('users')).toBe(users);
  });

  test('finds rows by pattern, by index and in order, over many pages', async () => {
    const { one } = await start();
    const table = one.table('t', { key: 'id', indexes: ['team'], ordered: true });
    const rows = Array.from({ length: 3000 }, (_, id) => ({
      id,
      team: id % 3,
      ...(id % 1000 === 0 && { boss: { of: id } }),
    }));
    await table.insert(rows.toReversed());
    expect(await table.toArray()).toEqual(rows);
    expect(await collect(table.keys())).toEqual(rows.map(({ id }) => id));
    expect(await collect(table)).toEqual(rows.map((row) => [row.id, row]));
    expect(await table.match({ team: 1, boss: { of: ANY } })).toEqual([rows[1000]]);
    expect([await table.count({ boss: ABSENT }), await table.count({ team: 2, boss: ANY })]).toEqual([2997, 1000]);
    expect(await table.range({ from: 10, to: 13 })).toEqual(rows.slice(10, 13));
    expect(await table.range({ to: 2500, reverse: true, limit: 1500 })).toEqual(rows.slice(1000, 2500).toReversed());
    expect(await table.select(({ id }) => id > 2000, { limit: 2 })).toEqual(rows.slice(2001, 2003));
    expect([await table.first(), await table.last(), await table.next(4.5), await table.prev(0)]).toEqual([
      0,
      2999,
      5,
      undefined,
    ]);
    expect([await table.matchDelete({ team: 0 }), await table.size]).toEqual([1000, 2000]);
  });

  test('keeps and moves deadlines', async () => {
    const { one } = await start();
    const table = one.table('t', { ttlMs: HOUR });
    const before = Date.now();
    await table.set('a', { n: 1 });
    await table.set('forever', 1, { ttlMs: Infinity });
    const deadline = await table.expiresAt('a');
    expect(deadline - HOUR).toBeGreaterThanOrEqual(before);
    expect(deadline - HOUR).toBeLessThanOrEqual(Date.now() + 1);
    expect(await table.edit('a', (row) => row.n++)).toEqual({ n: 2 });
    expect([await table.expiresAt('a'), await table.expiresAt('forever')]).toEqual([deadline, undefined]);
    expect([await table.touch('a', 1), await table.touch('none')]).toEqual([true, false]);
    await eventually(async () => expect(await table.has('a')).toBe(false));
  });

  test('does as a local store does, with calls made at random and many at once', async () => {
    const { one } = await start();
    const id = fc.constantFrom('a', 'b', 1);
    const row = fc.record({ id, n: fc.nat(2) });
    const change = (old) => (old?.n === 2 ? undefined : old && { ...old, n: old.n + 1 });
    const call = fc.oneof(
      fc.tuple(fc.constantFrom('insert', 'insertNew'), row),
      fc.tuple(fc.constantFrom('get', 'has', 'take', 'delete'), id),
      fc.tuple(fc.constantFrom('count', 'matchDelete'), fc.record({ n: fc.nat(2) })),
      fc.tuple(fc.constant('clear')),
    );
    const [table, model] = [one, openNode()].map((holder) => holder.table('t', { key: 'id' }));
    await fc.assert(
      fc.asyncProperty(fc.array(call), id, async (calls, key) => {
        const run = (on) => Promise.all(calls.map(([name, argument]) => on[name](argument)));
        expect(await run(table)).toEqual(await run(model));
        expect(await table.update(key, change)).toEqual(model.update(key, change));
        expect(new Map(await collect(table))).toEqual(new Map(model));
      }),
      { seed: 25, numRuns: 60 },
    );
  });

  test('loses no update of its own', async () => {
    const table = (await start()).one.table('t');
    await Promise.all(Array.from({ length: 50 }, () => table.update('n', (n = 0) => n + 1)));
    expect(await table.get('n')).toBe(50);
  });

  test('tells a watcher of each change that another makes, and of none before', async () => {
    const { one, other } = await start();
    const table = other.table('t');
    table.set('a', 0);
    await other.flush();
    const [all, some] = [[], []];
    const note =
      (list) =>
      ({ type, key, value, previous }) =>
        list.push([type, key, value, previous]);
    await one.table('t').watch(note(all));
    const stop = await one.table('t').watch(note(some), { key: 'b' });
    table.set('a', 1).set('b', 2).delete('a');
    table.touch('b', HOUR);
    await other.flush();
    table.clear();
    const ofB = [
      ['set', 'b', 2, undefined],
      ['delete', 'b', undefined, 2],
    ];
    await eventually(() => expect(all).toEqual([['set', 'a', 1, 0], ofB[0], ['delete', 'a', undefined, 1], ofB[1]]));
    stop();
    table.set('b', 3);
    await eventually(() => expect(all).toHaveLength(5));
    expect(some).toEqual(ofB);
  });

  test('counts', async () => {
    const { one, twin } = await start();
    const hits = one.counters('hits', { ttlMs: HOUR });
    expect([await hits.add('a'), await hits.add('a', 2.5), await hits.add(7, -1, { ttlMs: Infinity })]).toEqual([
      1, 3.5, -1,
    ]);
    await one.flush();
    await twin.counters('hits').add('a');
    await twin.flush();
    expect(await collect(hits)).toEqual([
      ['a', 4.5],
      [7, -1],
    ]);
    expect([await hits.expiresAt('a'), await hits.expiresAt(7)]).toEqual([expect.any(Number), undefined]);
    expect([await hits.delete(7), await hits.has(7), await hits.get(7), await hits.size]).toEqual([true, false, 0, 1]);
    await hits.clear();
    expect(await collect(hits.keys())).toEqual([]);
  });

  test('caches within a bound, and deletes by tag', async () => {
    const cache = (await start()).one.cache('c', { max: 2, json: true });
    await cache.set('a', { at: new Date(0) }, { tags: ['x'] });
    await cache.set('b', 2, { ttlMs: HOUR });
    expect(await cache.get('a')).toEqual({ at: '1970-01-01T00:00:00.000Z' });
    await cache.set('c', 3);
    expect([await cache.has('b'), await cache.peek('c'), await cache.size]).toEqual([false, 3, 2]);
    await cache.deleteByTag('x');
    expect(await collect(cache)).toEqual([['c', 3]]);
    expect([await cache.delete('c'), await cache.delete('c'), await cache.expiresAt('c')]).toEqual([
      true,
      false,
      undefined,
    ]);
  });

  test('shares one load with its twin and with the members', async () => {
    const { one, twin, member, other } = await start();
    const { promise, resolve } = withResolvers();
    const load = vi.fn(() => promise);
    const fetches = [one, one, twin, member, other].map((holder) => holder.cache('c').fetch('k', load));
    await eventually(() => expect(load).toHaveBeenCalled());
    await Promise.all([one.flush(), twin.flush()]);
    resolve({ made: 1 });
    expect(await Promise.all(fetches)).toEqual(Array(5).fill({ made: 1 }));
    expect(await twin.cache('c').fetch('k', load)).toEqual({ made: 1 });
    expect(load).toHaveBeenCalledTimes(1);
  });

  test("gives its fetches the loader's own error, and caches neither that nor a load that a delete overtook", async () => {
    const cache = (await start()).one.cache('c');
    const error = new RangeError('The source is down.');
    const load = vi.fn(async () => Promise.reject(error));
    const outcomes = await Promise.allSettled([cache.fetch('k', load), cache.fetch('k', load)]);
    expect(outcomes.map(({ reason }) => reason === error)).toEqual([true, true]);
    expect(load).toHaveBeenCalledTimes(1);
    expect(await cache.fetch('k', () => undefined)).toBe(undefined);
    expect(await cache.fetch('k', async () => (await cache.delete('k')) || 'old')).toBe('old');
    expect(await cache.has('k')).toBe(false);
  });

  test('aborts a load that nobody waits for, and answers with a stale row while it loads again', async () => {
    const cache = (await start()).one.cache('c', { staleMs: HOUR });
    const waiting = new AbortController();
    let given;
    const hang = (_, { signal }) => {
      given = signal;
      waiting.abort();
      return new Promise(() => {});
    };
    await fails(() => cache.fetch('k', hang, { signal: waiting.signal }), 'ABORTED');
    await eventually(() => expect(given.aborted).toBe(true));
    await cache.set('k', 'old', { ttlMs: 1 });
    await eventually(async () => expect(await cache.has('k')).toBe(false));
    expect(await cache.fetch('k', async () => 'new')).toBe('old');
    await eventually(async () => expect(await cache.get('k')).toBe('new'));
  });

  test('publishes behind its writes, subscribes, and makes requests', async () => {
    const { one, twin, other } = await start();
    const heard = [];
    const stop = await twin.channels.subscribe('news', async (key, { from }) =>
      heard.push([from, await twin.table('t').get(key)]),
    );
    await Promise.all([one.table('t').set('k', 1), one.channels.publish('news', 'k')]);
    await eventually(() => expect(heard).toEqual([['a', 1]]));
    stop();
    other.channels.handle('half', (n) => (n % 2 === 0 ? n / 2 : Promise.reject(new RangeError('It is odd.'))));
    expect(await one.channels.request('b', 'half', 8)).toBe(4);
    await expect(one.channels.request('b', 'half', 7)).rejects.toMatchObject({
      code: 'HANDLER_FAILED',
      cause: { name: 'RangeError' },
    });
    await fails(() => one.channels.request('b', 'third', 9), 'NO_HANDLER');
    await fails(() => one.channels.request('z', 'half', 8), 'NODE_DOWN');
    expect((await one.members()).map(({ name }) => name)).toEqual(['a', 'b']);
  });

  test('calls services in turn, and by key', async () => {
    const { one, member, other } = await start();
    const casts = [];
    for (const node of [member, other])
      await new Services(node).register('who', (text) => casts.push(text) && node.name);
    const services = new Services(one);
    expect([await services.call('who'), await services.call('who')].sort()).toEqual(['a', 'b']);
    expect(await services.call('who', 0, { key: 'ann' })).toBe(
      await new Services(other).call('who', 0, { key: 'ann' }),
    );
    await fails(() => services.call('who', 0, { capabilities: ['gpu'] }), 'SERVICE_NOT_FOUND');
    services.cast('who', 'hello');
    await eventually(() => expect(casts).toContain('hello'));
  });

  test('makes atomic calls that see its plain writes, and that count once beside those of others', async () => {
    const { one, twin, other } = await start();
    const all = [one, twin, other].map((holder) => ({ atomic: new Atomic(holder), table: holder.table('t') }));
    const [{ atomic, table }] = all;
    const [, taken] = await Promise.all([table.set('token', 7), atomic.take(table, 'token')]);
    expect([taken, await table.has('token')]).toEqual([7, false]);
    const each = (call) => Promise.all(Array.from({ length: 30 }, (_, at) => call(all[at % 3])));
    expect((await each((it) => it.atomic.setNew(it.table, 'once', 1))).filter(Boolean)).toHaveLength(1);
    expect(new Set(await each((it) => it.atomic.increment(it.table, 'n'))).size).toBe(30);
    await each((it) => it.atomic.update(it.table, 'n', async (n) => n + 1));
    expect(await atomic.get(table, 'n')).toBe(60);
    await fails(() => atomic.get(other.table('t'), 'n'), 'INVALID_OPTION');
  });

  test('holds a lock alone, with a rising token, and sees what the last holder wrote', async () => {
    const { one, twin, other } = await start();
    const tokens = [];
    const work = (holder) =>
      new Atomic(holder).lock('l', async ({ fencingToken, signal }) => {
        tokens.push(fencingToken);
        const table = holder.table('t');
        await table.set('n', ((await table.get('n')) ?? 0) + 1);
        signal.throwIfAborted();
      });
    await Promise.all(Array.from({ length: 12 }, (_, at) => work([one, twin, other][at % 3])));
    await Promise.all([one.flush(), twin.flush(), other.flush()]);
    expect(await one.table('t').get('n')).toBe(12);
    expect(tokens).toEqual([...new Set(tokens)].sort((a, b) => a - b));
    await new Atomic(twin).lock('l', () =>
      fails(() => new Atomic(one).lock('l', () => {}, { timeoutMs: 2500 }), 'TIMEOUT', 'not free'),
    );
  });

  test.each(['counters', 'atomic calls'])('lets exactly the limit of a burst pass, by %s', async (way) => {
    const { one, twin } = await start();
    const optionsOf = (node) => ({ node, atomic: way === 'counters' ? undefined : new Atomic(node) });
    const stores = [one, twin].map((node) => new RateLimitStore(optionsOf(node)));
    for (const store of stores) store.init({ windowMs: HOUR });
    const hits = await Promise.all(Array.from({ length: 40 }, (_, at) => stores[at % 2].increment('ann')));
    expect(hits.map(({ totalHits }) => totalHits).sort((a, b) => a - b)).toEqual(hits.map((_, at) => at + 1));
    expect(hits[0].resetTime.getTime()).toBeGreaterThan(Date.now() + HOUR / 2);
    await stores[0].decrement('ann');
    expect((await stores[1].get('ann')).totalHits).toBe(39);
    await stores[1].resetAll();
    expect(await stores[0].get('ann')).toBe(undefined);
    const nest = new ThrottlerStorage(optionsOf(one));
    const hit = () => nest.increment('bob', HOUR, 1, 5000, 'default');
    expect([await hit(), await hit()]).toMatchObject([
      { isBlocked: false },
      { isBlocked: true, timeToBlockExpire: expect.closeTo(4.5, -0.5) },
    ]);
  });

  test('is a driver for unstorage', async () => {
    const { one, twin } = await start();
    const [driver, second] = [one, twin].map((node) => createDriver({ node }));
    const events = [];
    await second.watch((...event) => events.push(event));
    await Promise.all([driver.setItem('a:1', 'x'), driver.setItemRaw('b:1', Uint8Array.of(1))]);
    expect([await second.getItem('a:1'), await second.getItem('b:1'), await second.getKeys('a')]).toEqual([
      'x',
      'base64:AQ==',
      ['a:1'],
    ]);
    await driver.clear('a');
    expect([await second.hasItem('a:1'), await second.getItemRaw('a:1'), await second.getKeys()]).toEqual([
      false,
      null,
      ['b:1'],
    ]);
    await eventually(() =>
      expect(events).toEqual([
        ['update', 'a:1'],
        ['update', 'b:1'],
        ['remove', 'a:1'],
      ]),
    );
    second.dispose();
  });

  test('is a cache for Next.js, whose tags expire an entry or make it stale', async () => {
    const { one, twin } = await start();
    const [handler, second] = [one, twin].map((node) => createUseCacheHandler({ node: async () => node }));
    const timestamp = performance.timeOrigin + performance.now();
    await handler.set(
      'k',
      Promise.resolve({
        value: new Blob(['page']).stream(),
        tags: ['menu'],
        timestamp,
        stale: 1,
        revalidate: 60,
        expire: 600,
      }),
    );
    expect(await new Response((await second.get('k', [])).value).text()).toBe('page');
    await second.updateTags(['menu'], { expire: 600 });
    expect(await handler.get('k', [])).toMatchObject({ revalidate: -1 });
    await second.updateTags(['/path']);
    expect([await handler.get('k', ['/path']), await handler.get('k', ['/other'])]).toEqual([
      undefined,
      expect.anything(),
    ]);
  });

  test('refuses every call once it is closed, and has handed over those before', async () => {
    const { one, other } = await start();
    const table = one.table('t');
    const closed = vi.fn();
    one.on('close', closed);
    await Promise.all([table.set('k', 1), one.close()]);
    expect([other.table('t').get('k'), closed.mock.calls.length]).toEqual([1, 1]);
    await fails(() => table.get('k'), 'CLOSED');
    await fails(() => new Atomic(one), 'CLOSED');
  });
});

function withResolvers() {
  const settlers = {};
  settlers.promise = new Promise((resolve, reject) => Object.assign(settlers, { resolve, reject }));
  return settlers;
}
