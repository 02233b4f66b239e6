import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { ABSENT } from 'tablemesh';
import { describe, expect, test } from 'vitest';
import { compileSessionPattern } from '../../../dist/tables/sessions/json.js';
import { SEED } from '../../codec/arbitraries.js';
import { openClient } from '../../support/clients.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, scratchFolder, startCluster, startNode } from '../../support/nodes.js';
import { pass, stopClock } from '../clock.js';

const by = 'score.points';
const OPTIONS = { indexes: ['zone', { field: by, ordered: true }] };
const SCORES = [
  -Infinity,
  -1.5,
  0,
  1,
  1n,
  new Date(2),
  2,
  7,
  2n ** 70n,
  '',
  '1',
  'a text that is long enough to be a slice',
];
const KEYS = Array.from({ length: 150 }, (_, at) => (at % 2 ? at - 40 : `k${at}`));

const compare = (one, other) =>
  Number(typeof one === 'string') - Number(typeof other === 'string') || Number(one > other) - Number(one < other);
const pointsOf = (row) => row.score?.points;
const isRanked = (row) =>
  SCORES.some((score) => typeof score === typeof pointsOf(row) && score.valueOf() === pointsOf(row)?.valueOf());

const key = fc.constantFrom(...KEYS);
const score = fc.constantFrom(...SCORES);
const write = fc.oneof(
  { weight: 60, arbitrary: fc.record({ key, points: score, zone: fc.nat(2) }) },
  {
    weight: 8,
    arbitrary: fc.record({ key, points: fc.constantFrom(undefined, null, true, Number.NaN, [1]), zone: fc.nat(2) }),
  },
  { weight: 12, arbitrary: fc.record({ key }) },
);
const writes = fc.array(write, { maxLength: 300, size: 'max' });
const query = fc.record({ from: score, to: score, reverse: fc.boolean(), limit: fc.nat(40) }, { requiredKeys: [] });

function apply(targets, changes) {
  for (const { key, points, zone } of changes)
    for (const rows of targets) zone === undefined ? rows.delete(key) : rows.set(key, { key, zone, score: { points } });
}

async function pagesOf(tables, limit) {
  const keys = [];
  for (let [after, turn] = [undefined, 0]; turn === 0 || after; turn++) {
    const { entries, cursor } = await tables[turn % tables.length].page({ after, limit });
    expect(entries.length).toBeLessThanOrEqual(limit);
    expect(entries.length > 0 || turn === 0).toBe(true);
    keys.push(...entries.map(([key]) => key));
    after = cursor;
  }
  return keys;
}

async function expectModel(table, model, { from, to, reverse, limit = Infinity }) {
  const sorted = [...model.values()].filter(isRanked);
  sorted.sort((one, other) => compare(pointsOf(one), pointsOf(other)) || compare(one.key, other.key));
  if (reverse) sorted.reverse();
  const isWithin = (row) =>
    (from === undefined || compare(pointsOf(row), from) >= 0) && (to === undefined || compare(pointsOf(row), to) < 0);
  expect(await table.range({ by, from, to, reverse, limit })).toEqual(sorted.filter(isWithin).slice(0, limit));
  const ranks = await Promise.all(KEYS.map((key) => table.rank(key, { by, reverse })));
  expect(ranks.map((rank) => rank ?? -1)).toEqual(KEYS.map((key) => sorted.findIndex((row) => row.key === key)));
  const ones = sorted.filter((row) => pointsOf(row) === 1);
  expect(new Set(await table.match({ [by]: 1 }))).toEqual(new Set(ones));
  expect(await table.count({ [by]: 1, zone: 2 })).toBe(ones.filter(({ zone }) => zone === 2).length);
}

test(`ranges, ranks and pages agree with a sorted list, on a writer, its replica and a client (seed ${SEED})`, async () => {
  const [a, b] = await startCluster(2);
  const tables = [a, b, await openClient(b)].map((one) => one.table('t', OPTIONS));
  const model = new Map();
  const property = fc.asyncProperty(fc.boolean(), writes, query, async (clears, changes, range) => {
    if (clears) for (const rows of [tables[0], model]) rows.clear();
    apply([tables[0], model], changes);
    await a.flush();
    for (const table of tables) await expectModel(table, model, range);
    expect(await pagesOf(tables, 1 + (range.limit ?? 99))).toEqual([...model.keys()].sort(compare));
  });
  await fc.assert(property, { seed: SEED, numRuns: 40, endOnFailure: true });
});

test(`they agree with it after a restart, and after a restore (seed ${SEED})`, async () => {
  const property = fc.asyncProperty(writes, query, async (changes, range) => {
    const [dataDir, file, model] = [scratchFolder(), join(scratchFolder(), 't.dump'), new Map()];
    const first = openNode({ dataDir });
    apply([first.table('t', OPTIONS), model], changes);
    await first.table('t').dump(file);
    await first.close();
    await expectModel(openNode({ dataDir }).table('t', OPTIONS), model, range);
    const restored = openNode().table('t', OPTIONS);
    await restored.restore(file);
    await expectModel(restored, model, range);
  });
  await fc.assert(property, { seed: SEED, numRuns: 5 });
});

test('every rank is right in a deep tree, and rows that have expired count before no other', () => {
  stopClock();
  const table = openNode().table('t', OPTIONS);
  const keys = Array.from({ length: 5000 }, (_, at) => (at * 7919) % 5000);
  for (const key of keys) table.set(key, { score: { points: key } }, { ttlMs: key % 100 === 3 ? 1000 : Infinity });
  for (const key of keys) if (key % 10 === 5) table.delete(key);
  pass(1000);
  const live = keys.filter((key) => key % 100 !== 3 && key % 10 !== 5).sort(compare);
  expect(live.map((key) => table.rank(key, { by }))).toEqual(live.map((_, at) => at));
  expect(live.map((key) => table.rank(key, { by, reverse: true }))).toEqual(live.map((_, at) => live.length - 1 - at));
  expect([table.rank(3, { by }), table.range({ by, from: 2, limit: 2 }).map(pointsOf)]).toEqual([undefined, [2, 4]]);
});

describe.each([
  ['a node', () => openNode()],
  ['a client', async () => openClient(await startNode())],
])('in %s', (_, open) => {
  test.each([[[]], [['pos.zone']], [[{ field: 'pos.zone', ordered: true }]]])(
    "a dotted name is the row's field of that name, or else a path, with indexes %j",
    async (indexes) => {
      const table = (await open()).table('t', { key: 'id', indexes });
      await table.insert([
        { id: 1, pos: { zone: 7 } },
        { id: 2, 'pos.zone': 7 },
        { id: 3, 'pos.zone': 8, pos: { zone: 7 } },
        { id: 4, pos: null },
      ]);
      const ids = async (zone) => (await table.match({ 'pos.zone': zone })).map(({ id }) => id).sort();
      expect([await ids(7), await ids(8), await ids(ABSENT)]).toEqual([[1, 2], [3], [4]]);
      expect(await table.count({ 'pos.constructor': ABSENT })).toBe(4);
    },
  );

  test('a page follows the last, though that row has gone and others have come', async () => {
    const table = (await open()).table('t');
    for (const key of [1, 2, 3, 4]) await table.set(key, key);
    const { cursor } = await table.page({ limit: 2 });
    await Promise.all([table.delete(2), table.set(0, 0), table.delete(4)]);
    expect([cursor, await table.page({ after: cursor, limit: 1 })]).toEqual([
      expect.stringMatching(/^[\w-]+$/),
      { entries: [[3, 3]], cursor: undefined },
    ]);
  });

  test('what has no order, and a cursor that is not its own, are refused by name', async () => {
    const node = await open();
    const table = node.table('t', OPTIONS);
    for (const key of [1, 2]) await table.set(key, {});
    const { cursor } = await table.page({ limit: 1 });
    for (const [call, words] of [
      [() => table.range({ by: 'zone' }), 'no ordered index on "zone"'],
      [() => table.range({ by, from: Number.NaN }), 'from must be'],
      [() => table.rank(1), 'name the field'],
      [() => table.page({ limit: 0 }), 'limit must be'],
      [() => table.page({ after: 'page2' }), 'no cursor of t'],
      [() => table.page({ after: cursor.slice(0, 12) + Buffer.from('0').toString('base64url') }), 'no cursor of t'],
      [() => node.table('other').page({ after: cursor }), 'no cursor of other'],
      [() => node.table('u', { indexes: [{ field: 'a', sorted: true }] }), '{ field, ordered }'],
      [() => node.table('t', { indexes: ['zone', by] }), 'another indexes'],
      [() => node.counters('c').top(1001), '0 to 1,000'],
    ]) {
      await expect((async () => call())()).rejects.toMatchObject({
        code: 'INVALID_OPTION',
        message: expect.stringContaining(words),
      });
    }
    expect(node.table('t', { indexes: [{ ordered: true, field: by }, { field: 'zone' }] })).toBe(table);
  });
});

test(`the top counters agree with their totals, as two nodes add and delete (seed ${SEED})`, async () => {
  const nodes = await startCluster(2);
  const all = [...nodes, await openClient(nodes[1])].map((one) => one.counters('views'));
  const change = fc.tuple(fc.nat(1), key, fc.option(fc.integer({ min: -3, max: 9 })));
  const property = fc.asyncProperty(fc.array(change, { size: 'large' }), fc.nat(200), async (changes, count) => {
    for (const [at, key, amount] of changes) amount === null ? all[at].delete(key) : all[at].add(key, amount);
    await Promise.all(nodes.map((node) => node.flush()));
    const sorted = [...all[0]].sort((one, other) => other[1] - one[1] || compare(other[0], one[0]));
    for (const counters of all) expect(await counters.top(count)).toEqual(sorted.slice(0, count));
  });
  await fc.assert(property, { seed: SEED, numRuns: 30, endOnFailure: true });
});

test('a counter that has expired is not among the top, and begins anew', () => {
  stopClock();
  const views = openNode().counters('views');
  views.add('brief', 9, { ttlMs: 1000 });
  views.add('lasting', 5);
  expect(views.top(1)).toEqual([['brief', 9]]);
  pass(1000);
  expect(views.top(1)).toEqual([['lasting', 5]]);
  views.add('brief', 2);
  expect(views.top(9).flat()).toEqual(['lasting', 5, 'brief', 2]);
});

test('a counter falls as soon as one of its shares expires', async () => {
  const network = await startNetwork(2);
  const [here, there] = network.nodes.map((node) => node.counters('views'));
  network.cut(network.nodes[0]);
  here.add('k', 100, { ttlMs: 60_000 });
  there.add('k', 1, { ttlMs: 600_000 });
  here.add('other', 50);
  await network.heal();
  await eventually(() => expect(here.top(1)).toEqual([['k', 101]]));
  stopClock();
  pass(61_000);
  expect(here.top(2).flat()).toEqual(['other', 50, 'k', 1]);
});

test("a client's range has each row once, though rows move while they are sent", async () => {
  const node = await startNode();
  const table = node.table('t');
  const write = (key, points) => table.set(key, { key, score: { points }, text: 'x'.repeat(500) });
  for (let key = 0; key < 5000; key++) write(key, key);
  const remote = (await openClient(node)).table('t', OPTIONS);
  let rows;
  const asked = remote.range({ by, reverse: true }).then((found) => {
    rows = found;
  });
  for (let key = 0; !rows; key++) {
    write(key % 5000, 5000 + key);
    await Promise.race([asked, nextTurn()]);
  }
  expect([rows.length, new Set(rows.map(({ key }) => key)).size]).toEqual([5000, 5000]);
});

test('a key may be a path, and a nested pattern still finds every row', () => {
  const table = openNode().table('t', { key: 'user.id' });
  table.insert([{ user: { id: 1 } }, { 'user.id': 2, user: { id: 1 } }]);
  expect([[...table.keys()], table.count({ user: { id: 1 } }), table.count({ 'user.id': 1 })]).toEqual([[1, 2], 2, 1]);
});

test('in a pattern for sessions, a dotted name stays a name', () => {
  const matches = compileSessionPattern({ 'team.id': 3 });
  expect([matches({ 'team.id': 3 }), matches({ team: { id: 3 } })]).toEqual([true, false]);
});
