import { join } from 'node:path';
import fc from 'fast-check';
import { ANY } from 'tablemesh';
import { Atomic } from 'tablemesh/atomic';
import { describe, expect, test } from 'vitest';
import { spellKey } from '../../../dist/codec/array-key.js';
import { SEED } from '../../codec/arbitraries.js';
import { collect, openClient } from '../../support/clients.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, scratchFolder, startCluster } from '../../support/nodes.js';

const NUMBERS = [-Number.MAX_VALUE, -256, -1, -0.5, -5e-324, 0, 5e-324, 1, 2, 10, 17, 2 ** 53, Number.MAX_VALUE];
const TEXTS = ['', '\0', '\x01', '\x011', '1', 'a', 'a\0', 'a\0b', 'ann', 'anna', 'é', '😀', '\ud800', '\uffff'];
const part = fc.constantFrom(...NUMBERS, ...TEXTS);
const parts = (minLength) => fc.array(part, { minLength, maxLength: 3 });
const key = fc.oneof({ weight: 5, arbitrary: parts(1) }, part);
const writes = fc.array(fc.tuple(key, fc.option(fc.nat(), { nil: undefined })), { maxLength: 150, size: 'max' });
const query = fc.record(
  { prefix: fc.oneof(parts(0), fc.constantFrom(...TEXTS)), from: key, to: key, reverse: fc.boolean() },
  { requiredKeys: [] },
);

const kind = (one) => ['number', 'string', 'object'].indexOf(typeof one);
function compare(one, other) {
  if (kind(one) !== kind(other)) return kind(one) - kind(other);
  if (!Array.isArray(one)) return Number(one > other) - Number(one < other);
  const differs = one.findIndex((item, at) => at < other.length && item !== other[at]);
  return differs < 0 ? one.length - other.length : compare(one[differs], other[differs]);
}

function apply(table, model, changes) {
  for (const [key, value] of changes) {
    expect(table.has(key)).toBe(model.has(JSON.stringify(key)));
    if (value === undefined) table.delete(key) && model.delete(JSON.stringify(key));
    else table.set(key, value) && model.set(JSON.stringify(key), [key, value]);
  }
}

async function expectModel(table, model, { prefix, from, to, reverse }) {
  const entries = [...model.values()].sort(([one], [other]) => compare(one, other));
  expect(await collect(table.entries())).toEqual(entries);
  const begins = (key) =>
    typeof prefix === 'string'
      ? typeof key === 'string' && key.startsWith(prefix)
      : !prefix || (Array.isArray(key) && prefix.every((item, at) => item === key[at]));
  const within = entries.filter(
    ([key]) =>
      begins(key) && (from === undefined || compare(key, from) >= 0) && (to === undefined || compare(key, to) < 0),
  );
  if (reverse) within.reverse();
  expect(await table.range({ prefix, from, to, reverse })).toEqual(within.map(([, value]) => value));
  expect([await table.first(), await table.last()]).toEqual([entries[0]?.[0], entries.at(-1)?.[0]]);
  const { entries: first, cursor } = await table.page({ limit: 3 });
  expect([...first, ...(cursor ? (await table.page({ after: cursor, limit: 1e6 })).entries : [])]).toEqual(entries);
}

test(`keys of every kind agree with a sorted list, on a writer, its replica and a client (seed ${SEED})`, async () => {
  const [a, b] = await startCluster(2);
  const tables = [a, b, await openClient(b)].map((one) => one.table('t', { ordered: true }));
  const model = new Map();
  const property = fc.asyncProperty(writes, query, async (changes, range) => {
    if (model.size > 200) for (const rows of [tables[0], model]) rows.clear();
    apply(tables[0], model, changes);
    await a.flush();
    for (const table of tables) await expectModel(table, model, range);
  });
  await fc.assert(property, { seed: SEED, numRuns: 60, endOnFailure: true });
});

test(`they agree with it after a restart, and after a restore (seed ${SEED})`, async () => {
  const property = fc.asyncProperty(writes, query, async (changes, range) => {
    const [dataDir, file, model] = [scratchFolder(), join(scratchFolder(), 't.dump'), new Map()];
    const first = openNode({ dataDir });
    apply(first.table('t'), model, changes);
    await first.table('t').dump(file);
    await first.close();
    await expectModel(openNode({ dataDir }).table('t', { ordered: true }), model, range);
    const restored = openNode().table('t', { ordered: true });
    await restored.restore(file);
    await expectModel(restored, model, range);
  });
  await fc.assert(property, { seed: SEED, numRuns: 5 });
});

test('text that is spelt as an array is held stays text, and reaches no row of the array', () => {
  const table = openNode().table('t');
  const texts = [spellKey(['ann', 17]), spellKey(spellKey(['ann', 17])), '["ann",17]', '\uffff\uffff\uffff[x'];
  table.set(['ann', 17], 'array');
  expect(texts.map((text) => table.get(text))).toEqual(texts.map(() => undefined));
  for (const text of texts) table.set(text, text);
  expect([...table]).toEqual([[['ann', 17], 'array'], ...texts.map((text) => [text, text])]);
  expect(table.range({ prefix: [] })).toEqual(['array']);
});

test.each([
  [[], 'INVALID_KEY', /empty array/],
  [['a', undefined], 'INVALID_KEY', /position 1/],
  [[['a']], 'INVALID_KEY', /position 0/],
  [[Number.NaN], 'INVALID_KEY', /position 0/],
  [Array(17).fill(1), 'LIMIT_EXCEEDED', /over 16 parts/],
  [['x'.repeat(2100), 'x'.repeat(2100)], 'LIMIT_EXCEEDED', /over 4 KiB/],
])('the bad key %# is refused by its cause', (key, code, message) => {
  const table = openNode().table('t');
  for (const call of [() => table.set(key, 1), () => table.get(key)])
    expect(call).toThrow(expect.objectContaining({ code, message: expect.stringMatching(message) }));
  expect(table.size).toBe(0);
});

test('a key field holds an array, and every call takes and gives it', async () => {
  const [a, b] = await startCluster(2);
  const client = await openClient(b);
  const [table, mirror] = [a.table('t', { key: 'id' }), await client.mirror('t')];
  const [heard, mirrored] = [[], []];
  table.watch(({ key }) => heard.push(key), { key: ['ann', 0] });
  mirror.watch(({ key }) => mirrored.push(key), { key: ['ann', 0] });
  table.insert([
    { id: ['ann', -0], n: 1 },
    { id: ['bob', 2], n: 1 },
  ]);
  expect(() => table.set(['ann', 1], { id: ['ann', 2] })).toThrow(/must hold its own key/);
  expect(() => table.set(['ann', 1], { id: ['ann', 1], f() {} })).toThrow('t[["ann",1]].f');
  expect(table.match({ id: ['bob', 2] })).toEqual(table.match({ id: ['bob', ANY] }));
  expect(table.next(['ann', 0])).toEqual(['bob', 2]);
  await new Atomic(a).update(table, ['bob', 2], (row) => ({ ...row, n: 2 }));
  await eventually(() => expect(mirror.get(['bob', 2])?.n).toBe(2));
  expect([heard, mirrored, [...mirror.keys()]]).toEqual([[['ann', 0]], [['ann', 0]], [...table.keys()]]);

  const file = join(scratchFolder(), 't.dump');
  await table.dump(file);
  for (const choice of [{ prefix: ['bob'] }, { keys: [['bob', 2]] }]) {
    const restored = openNode().table('t', { key: 'id' });
    await restored.restore(file, choice);
    expect([...restored.keys()]).toEqual([['bob', 2]]);
  }
});

describe('a bag', () => {
  const name = fc.constantFrom('lobby', 'lob', '', 1, '1');
  const change = fc.oneof(
    { weight: 6, arbitrary: fc.tuple(fc.constant('add'), name, part) },
    { weight: 3, arbitrary: fc.tuple(fc.constant('delete'), name, part) },
    fc.tuple(fc.constant('delete'), name),
  );

  test(`agrees with a map of sets, through a node, a client, a restart and a restore (seed ${SEED})`, async () => {
    const dataDir = scratchFolder();
    const [a, b] = await startCluster(2, (index) => (index === 0 ? { dataDir } : {}));
    const bags = [a, await openClient(b)].map((one) => one.bag('rooms'));
    const model = new Map(['lobby', 'lob', '', 1, '1'].map((key) => [key, new Set()]));
    const expectSame = async (bag) => {
      for (const [key, members] of model) {
        expect(await bag.get(key)).toEqual([...members].sort(compare));
        expect([await bag.has(key), await bag.has(key, 17)]).toEqual([members.size > 0, members.has(17)]);
      }
    };
    const property = fc.asyncProperty(fc.nat(1), fc.array(change, { maxLength: 40 }), async (writer, changes) => {
      for (const [call, key, ...member] of changes) {
        const [members, result] = [model.get(key), await bags[writer][call](key, ...member)];
        if (call === 'add') members.add(...member);
        else expect(result).toBe(member.length > 0 ? members.delete(...member) : members.size > 0);
        if (member.length === 0) members.clear();
      }
      await Promise.all([a.flush(), b.flush()]);
      for (const bag of bags) await expectSame(bag);
    });
    await fc.assert(property, { seed: SEED, numRuns: 25, endOnFailure: true });
    const file = join(scratchFolder(), 'all.dump');
    await a.dump(file);
    await a.close();
    await expectSame(openNode({ dataDir }).bag('rooms'));
    const restored = openNode();
    await restored.restore(file);
    await expectSame(restored.bag('rooms'));
  });

  test('keeps what both sides of a split added, also beside a delete of the key', async () => {
    const { nodes, cut, heal } = await startNetwork(2);
    const [one, other] = nodes.map((node) => node.bag('rooms'));
    one.add('lobby', 'old');
    await nodes[0].flush();
    cut(nodes[0]);
    other.add('lobby', 'bob');
    one.delete('lobby');
    one.add('lobby', 'ann');
    await heal();
    for (const bag of [one, other]) await eventually(() => expect(bag.get('lobby')).toEqual(['ann', 'bob']));
  });

  test('takes a member that is undefined for a slip, and not for all', () => {
    const bag = openNode().bag('rooms').add('lobby', 'ann');
    for (const call of ['add', 'has', 'delete'])
      expect(() => bag[call]('lobby', undefined)).toThrow(/A member of rooms/);
    expect(bag.get('lobby')).toEqual(['ann']);
  });
});
