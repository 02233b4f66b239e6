import { randomInt } from 'node:crypto';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { SessionStore } from 'tablemesh/express-session';
import { expect, test } from 'vitest';
import { Random } from '../simulator/random.js';
import { openNode, scratchFolder } from '../support/nodes.js';
import { pass, stopClock } from '../tables/clock.js';
import { changesOf } from './changes.js';

const SEED = Number(process.env.SEED ?? randomInt(2 ** 31));
const KEYS = ['a:1', 'a:2', 'a:3', 'b:1', 'b:2', '1', 1, 12];
const VALUES = [1, 2, 'text', { a: 1, b: 2 }, { b: 2, a: 1 }, { a: 2, b: 1 }];
const scratchPath = () => join(scratchFolder(), 'all.tmd');

test(`a restore of chosen rows does what a model does, and what its dry run said (SEED=${SEED})`, async () => {
  const random = new Random(SEED);
  const path = scratchPath();
  const someRows = () => new Map(KEYS.filter(() => random.chance(0.6)).map((key) => [key, random.pick(VALUES)]));
  for (let round = 0; round < 60; round++) {
    const [dumped, rows] = [someRows(), someRows()];
    const [source, table] = [dumped, rows].map((entries) => {
      const made = openNode().table('t');
      for (const entry of entries) made.set(...entry);
      return made;
    });
    await source.dump(path, { allowStale: true });
    const mode = random.pick(['keep', 'overwrite', 'replace']);
    const keys = KEYS.filter((key) => random.chance(0.5) && (mode === 'replace' || dumped.has(key)));
    const choice = random.pick([{}, { keys }, { prefix: random.pick(['a:', '1']) }]);
    const changes = changesOf('t');
    const before = new Map(rows);
    for (const key of KEYS) {
      if (!(choice.keys?.includes(key) ?? String(key).startsWith(choice.prefix ?? ''))) continue;
      if (!dumped.has(key)) changes.removed += Number(mode === 'replace' && rows.delete(key));
      else if (isDeepStrictEqual(dumped.get(key), rows.get(key))) changes.same++;
      else if (rows.has(key) && mode === 'keep') changes.skipped++;
      else {
        changes[rows.has(key) ? 'changed' : 'added']++;
        rows.set(key, dumped.get(key));
      }
    }
    const foretold = await table.restore(path, { mode, ...choice, dryRun: true });
    expect(new Map(table)).toEqual(before);
    const result = await table.restore(path, { mode, ...choice });
    expect([result, result.tables, new Map(table)]).toEqual([foretold, [changes], rows]);
  }
});

test('named keys are overwritten by default, and a slip in a key or a table changes nothing', async () => {
  const [node, path] = [openNode(), scratchPath()];
  const [users, orders] = [node.table('users').set('ann', 1).set('bob', 1), node.table('orders').set('ann', 1)];
  await node.dump(path);
  users.set('ann', 2).set('bob', 2);
  orders.set('ann', 2);
  const refusals = [
    [{ keys: ['ann'] }, 'INVALID_OPTION', 'Name the table'],
    [{ tables: ['users', 'orders'], keys: ['ann'] }, 'INVALID_OPTION', 'Name the table'],
    [{ exclude: ['users', 'orders'] }, 'INVALID_OPTION', 'Every table'],
    [{ prefix: 'a' }, 'INVALID_OPTION', 'Name the table'],
    [{ tables: ['users'], keys: ['ann'], prefix: 'a' }, 'INVALID_OPTION', 'not both'],
    [{ tables: ['users'], keys: ['ann', 'bbo'] }, 'NOT_FOUND', 'users["bbo"]'],
    [{ exclude: ['user'], mode: 'overwrite' }, 'NOT_FOUND', 'no table "user"'],
  ];
  for (const [options, code, words] of refusals)
    await expect(node.restore(path, options)).rejects.toMatchObject({ code, message: expect.stringContaining(words) });
  const values = () => [users.get('ann'), users.get('bob'), orders.get('ann')];
  expect(values()).toEqual([2, 2, 2]);
  await node.restore(path, { tables: ['users'], keys: ['ann'] });
  expect(values()).toEqual([1, 2, 2]);
  await node.restore(path, { exclude: ['users'], mode: 'overwrite' });
  expect(values()).toEqual([1, 2, 1]);
});

test('a dry run makes no table', async () => {
  const [source, node, path] = [openNode(), openNode(), scratchPath()];
  source.counters('hits').add('/');
  await source.dump(path);
  expect((await node.restore(path, { dryRun: true })).tables).toEqual([
    changesOf('hits', { type: 'counters', added: 1 }),
  ]);
  expect(node.stats().tables).toEqual([]);
});

test('reviveMs gives expired rows a new lifetime, leaves others theirs, and revives a login only by name', async () => {
  const now = stopClock();
  const [source, node, path] = [openNode(), openNode(), scratchPath()];
  source.table('t').set('over', 1, { ttlMs: 10 }).set('live', 1, { ttlMs: 5000 }).set('lasting', 1);
  source.counters('hits').add('/', 7, { ttlMs: 10 });
  await new SessionStore({ node: source }).set('sid', { cookie: { originalMaxAge: 10, expires: new Date(now + 10) } });
  await source.dump(path);
  pass(100);
  expect(await node.restore(path, { reviveMs: 900 })).toMatchObject({ restored: 4, expired: 1 });
  const table = node.table('t');
  expect(['over', 'live', 'lasting'].map((key) => table.expiresAt(key))).toEqual([now + 1000, now + 5000, undefined]);
  expect([node.counters('hits').get('/'), node.counters('hits').expiresAt('/')]).toEqual([7, now + 1000]);
  expect(await node.restore(path, { tables: ['tablemesh:sessions'], reviveMs: 900 })).toMatchObject({ restored: 1 });
});
