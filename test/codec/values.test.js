import { parse } from 'node:querystring';
import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import Fastify from 'fastify';
import { describe, expect, test } from 'vitest';
import { openNode, scratchFolder, startCluster, startNode } from '../support/nodes.js';
import { keys, SEED, spell, values } from './arbitraries.js';
import { refusal, saying } from './refusals.js';

const MIB = 2 ** 20;
const nest = (depth, wrap = (inner) => [inner]) => Array.from({ length: depth }).reduce(wrap, 1);
const spellRows = (rows) => [...rows].map(spell).sort();
const readBack = (value) => openNode().table('t').set('k', value).get('k');

test('any value reads back the same under any key', () => {
  const table = openNode().table('t');
  const property = fc.property(keys, values, (key, value) => {
    table.set(key, value);
    expect(spell(table.get(key))).toBe(spell(value));
    expect(spell(table.update(key, (copy) => copy))).toBe(spell(value));
  });
  fc.assert(property, { seed: SEED, numRuns: 1000 });
});

test(`any rows read back the same on a replica, on a joiner, from a dump and from a dataDir (seed ${SEED})`, async () => {
  const folder = scratchFolder();
  const rows = new Map(fc.sample(fc.tuple(keys, values), { seed: SEED, numRuns: 1000 }));
  rows.set('invalid date', new Date(Number.NaN)).set('deepest', nest(100)).set('€'.repeat(1365), 'longest key');
  const [a, b] = await startCluster(2, (index) => (index === 1 ? { dataDir: `${folder}/b` } : {}));
  for (const [key, value] of rows) a.table('t').set(key, value);
  await a.flush();
  const expected = spellRows(rows);

  expect(spellRows(b.table('t'))).toEqual(expected);
  expect(spellRows((await startNode({ peers: [b.address] })).table('t'))).toEqual(expected);
  await b.table('t').dump(`${folder}/dump`);
  const restored = openNode().table('t');
  await restored.restore(`${folder}/dump`);
  expect(spellRows(restored)).toEqual(expected);
  await b.close();
  expect(spellRows(openNode({ dataDir: `${folder}/b` }).table('t'))).toEqual(expected);
});

test('a field named __proto__ stays a field', () => {
  const row = readBack(JSON.parse('{ "__proto__": { "admin": true } }'));
  expect(Object.keys(row)).toEqual(['__proto__']);
  expect(row.admin).toBeUndefined();
});

test('rows whose field names begin alike keep their own names', () => {
  const table = openNode().table('t');
  const rows = [{ ab: 1 }, { ac: 2 }, { ab: 1, c: 2 }, { ab: 1, d: 2 }, { ['a'.repeat(2000)]: 1 }, { ab: 3 }];
  expect(rows.map((row, at) => table.set(at, row).get(at))).toEqual(rows);
});

test('a part that stands twice in a value is no cycle', () => {
  const part = { n: 1 };
  expect(readBack([part, part])).toEqual([{ n: 1 }, { n: 1 }]);
});

test('of a view, only its own bytes are stored, and a read shows no other memory', () => {
  const bytes = readBack(Buffer.from('secret, public').subarray(8));
  expect(Buffer.from(bytes.buffer).toString()).toBe('public');
});

test('values of another realm are stored', () => {
  const source =
    '({ list: [1], at: new Date(5), map: new Map([[1, 2]]), set: new Set([1]), bytes: new Uint8Array(2) })';
  expect(spell(readBack(runInNewContext(source)))).toBe(spell(runInNewContext(source)));
});

test('what query parsers return is stored, and reads back as a plain object', async () => {
  const app = Fastify().get('/:id', ({ query, params }) => readBack({ query, params, parsed: parse('a=1') }));
  const reply = await app.inject('/7?tag=x&tag=y');
  expect(reply.json()).toEqual({ query: { tag: ['x', 'y'] }, params: { id: '7' }, parsed: { a: '1' } });
});

test('a getter that writes to a table spoils neither row', () => {
  const table = openNode().table('t');
  table.set('outer', {
    before: 1,
    get during() {
      return table.set('inner', ['x']).size;
    },
    after: 3,
  });
  expect(Object.fromEntries(table)).toEqual({ inner: ['x'], outer: { before: 1, during: 1, after: 3 } });
});

describe('a refused value', () => {
  class Account {}
  class List extends Array {}
  const cycle = { friends: [] };
  cycle.friends.push(cycle);
  const inherits = Object.create(Object.assign(Object.create(null), { role: 'admin' }));

  test.each(
    [
      ['undefined', undefined, 'INVALID_VALUE', 'users["ann"]: it is undefined'],
      [
        'a function',
        { avatar() {} },
        'INVALID_VALUE',
        'Cannot store users["ann"].avatar: it is a function. Store plain data.',
      ],
      ['a symbol', { tags: [1, Symbol('x')] }, 'INVALID_VALUE', '["ann"].tags[1]: it is a symbol'],
      ['a symbol as a name', { [Symbol('x')]: 1 }, 'INVALID_VALUE', 'a symbol for a field name'],
      [
        'an instance',
        { 'my account': new Account() },
        'INVALID_VALUE',
        '["ann"]["my account"]: it is an instance of Account',
      ],
      ['a subclass of Array', new List(), 'INVALID_VALUE', 'an instance of List'],
      ['inherited fields', Object.create({ role: 'admin' }), 'INVALID_VALUE', 'a prototype of its own'],
      ['fields inherited from a bare object', inherits, 'INVALID_VALUE', 'a prototype of its own'],
      ['a RegExp in a Map', new Map([['a', /x/]]), 'INVALID_VALUE', '["ann"]["a"]: it is an instance of RegExp'],
      [
        'an Error as the key of a Map',
        new Map([[new Error(), 1]]),
        'INVALID_VALUE',
        '.keys()[0]: it is an instance of Error',
      ],
      [
        'a promise in a Set',
        new Set([1, Promise.resolve()]),
        'INVALID_VALUE',
        '["ann"][1]: it is an instance of Promise',
      ],
      ['another typed array', new Float32Array(1), 'INVALID_VALUE', 'an instance of Float32Array'],
      ['a cycle', cycle, 'INVALID_VALUE', '["ann"].friends[0]: it is a cycle'],
      ['101 arrays deep', nest(101), 'LIMIT_EXCEEDED', 'nested more than 100 deep'],
      ['100,000 objects deep', nest(100_000, (inner) => ({ inner })), 'LIMIT_EXCEEDED', 'nested more than 100 deep'],
      ['a long text', 'x'.repeat(16 * MIB), 'LIMIT_EXCEEDED', 'over 16 MiB'],
      ['a text that is long once encoded', '€'.repeat(6 * MIB), 'LIMIT_EXCEEDED', 'over 16 MiB'],
      ['a long Buffer', Buffer.alloc(16 * MIB), 'LIMIT_EXCEEDED', 'over 16 MiB'],
      ['a sparse array of 2^32 - 1', new Array(2 ** 32 - 1), 'LIMIT_EXCEEDED', 'over 16 MiB'],
      [
        '2^60 shared parts',
        Array.from({ length: 60 }).reduce((part) => [part, part], 'x'.repeat(999)),
        'LIMIT_EXCEEDED',
        'over 16 MiB',
      ],
    ].map(([name, value, ...rest]) => [name, () => value, ...rest]),
  )('%s is named, and changes nothing', (_, value, code, words) => {
    const users = openNode().table('users').set('ann', 'before');
    const changes = [];
    users.watch((change) => changes.push(change));
    expect(refusal(() => users.set('ann', value()))).toMatchObject(saying(code, words));
    expect(changes).toEqual([]);
    expect([...users.set('bob', 'after')]).toEqual([
      ['ann', 'before'],
      ['bob', 'after'],
    ]);
  });
});

test('a value of exactly 16 MiB reaches a replica and its disk, and one byte more is refused', async () => {
  const dataDir = scratchFolder();
  const [a, b] = await startCluster(2, (index) => (index === 1 ? { dataDir } : {}));
  const tagAndLength = 5;
  const largest = Buffer.alloc(16 * MIB - tagAndLength, 'abc');
  expect(refusal(() => a.table('t').set('k', Buffer.alloc(largest.length + 1))).code).toBe('LIMIT_EXCEEDED');
  a.table('t').set('k', largest);
  await a.flush({ timeoutMs: 50_000 });
  await b.close();
  expect(openNode({ dataDir }).table('t').get('k').equals(largest)).toBe(true);
});
