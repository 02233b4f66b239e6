import { ABSENT, ANY } from 'tablemesh';
import { describe, expect, test } from 'vitest';
import { refusal, saying } from '../../codec/refusals.js';
import { openNode } from '../../support/nodes.js';

const ann = { email: 'ann', uuid: 'u1', role: 'admin' };
const bob = { email: 'bob', uuid: 'u2', role: 'user' };
const cy = { email: 'cy', uuid: 'u3', role: 'user' };

function openUsers(options) {
  const users = openNode().table('users', { key: 'email', ...options });
  users.insert([ann, bob, cy]);
  return users;
}

describe('opening', () => {
  test('a name gives the same table, with the same options or none', () => {
    const node = openNode();
    const users = node.table('users', { key: 'email', indexes: ['a', 'b'] });
    expect(node.table('users')).toBe(users);
    expect(node.table('users', { indexes: ['b', 'a'], ordered: false, ttlMs: undefined })).toBe(users);
  });

  test.each([{ key: 'id' }, { indexes: ['a'] }, { ttlMs: 5 }, { ordered: true }])(
    '%j after other options throws',
    (options) => {
      const node = openNode();
      node.table('users', { key: 'email' });
      expect(refusal(() => node.table('users', options))).toMatchObject(
        saying('INVALID_OPTION', Object.keys(options)[0]),
      );
    },
  );

  test('info gives the options, the size and the bytes', () => {
    const table = openNode().table('t', { key: 0, indexes: [1], ttlMs: 60_000, ordered: true });
    table.insert([1, 'ab']);
    const options = { key: 0, indexes: [1], ttlMs: 60_000, ordered: true };
    expect(table.info()).toEqual({ name: 't', type: 'table', size: 1, bytes: 7, ...options });
    table.delete(1);
    expect(table.info()).toMatchObject({ size: 0, bytes: 0 });
  });
});

describe('keys', () => {
  test('1 and "1" differ, -0 is 0, and any string is a key', () => {
    const table = openNode().table('t');
    const keys = [1, '1', '', '__proto__', 'constructor', 0.5];
    for (const key of [...keys, -0]) table.set(key, typeof key);
    expect([...table]).toEqual([...keys, 0].map((key) => [key, typeof key]));
    expect(table.get(-0)).toBe('number');
    expect(table.has('toString')).toBe(false);
  });

  test.each([undefined, null, Number.NaN, Infinity, true, 1n, {}, Symbol('key')])(
    '%o is no key, in any call',
    (key) => {
      const table = openNode().table('t', { key: 'id' });
      const calls = ['get', 'has', 'delete', 'take', 'expiresAt', 'next', 'prev'].map((name) => () => table[name](key));
      calls.push(
        () => table.set(key, { id: key }),
        () => table.insert({ id: key }),
        () => table.insertNew({ id: key }),
        () => table.update(key, () => ({})),
        () => table.touch(key, 5),
      );
      for (const call of calls) expect(refusal(call).code).toBe('INVALID_KEY');
    },
  );

  test('a key may have 4 KiB of UTF-8, and looking a longer one up is a miss', () => {
    const table = openNode().table('t');
    for (const longest of ['a'.repeat(4096), '😀'.repeat(1024)]) {
      expect(table.set(longest, 1).get(longest)).toBe(1);
      expect(refusal(() => table.set(`${longest}a`, 1))).toMatchObject(saying('LIMIT_EXCEEDED', '4 KiB'));
      expect(table.get(`${longest}a`)).toBeUndefined();
    }
  });

  test('a row cannot be stored under a key other than its own', () => {
    const users = openUsers();
    expect(refusal(() => users.set('ann', bob)).code).toBe('INVALID_KEY');
    expect(refusal(() => users.update('ann', (old) => ({ ...old, email: 'anne' }))).code).toBe('INVALID_KEY');
    expect(users.toArray()).toEqual([ann, bob, cy]);
  });
});

describe('as a Map', () => {
  test('falsy values are rows', () => {
    const table = openNode().table('t');
    for (const value of [null, false, 0, '', Number.NaN]) {
      expect(table.set('k', value).has('k')).toBe(true);
      expect(table.update('k', (old) => old)).toBe(value);
      expect([table.take('k'), table.size]).toEqual([value, 0]);
    }
  });

  test('every way to iterate gives the order of first insertion', () => {
    const table = openNode().table('t').set('b', 1).set('a', 2).set('b', 3);
    const visits = [];
    table.forEach(function visit(...given) {
      this.push(given);
    }, visits);
    expect(visits).toEqual([
      [3, 'b', table],
      [2, 'a', table],
    ]);
    expect([[...table.keys()], [...table.values()], [...table.entries()]]).toEqual([['b', 'a'], [3, 2], [...table]]);
  });

  test.each([false, true])('an iteration sees the writes made during it (ordered: %s)', (ordered) => {
    const table = openNode().table('t', { ordered }).set(1, 'a').set(2, 'b').set(3, 'c');
    const seen = [];
    for (const [key, value] of table) {
      seen.push(value);
      table.delete(key);
      if (key === 1) table.set(3, 'C').set(4, 'd').delete(2);
    }
    expect(seen).toEqual(['a', 'C', 'd']);
  });
});

describe('copies', () => {
  test('changing what was written does not change the table', () => {
    const row = { tags: ['a'], bytes: Buffer.from('a') };
    const table = openNode().table('t').set('k', row);
    row.tags.push('b');
    row.bytes.fill(0);
    expect(table.get('k')).toEqual({ tags: ['a'], bytes: Buffer.from('a') });
  });

  test('every read is frozen all through', () => {
    const table = openNode().table('t', { key: 'id', ordered: true });
    const reads = [];
    table.watch(({ value, previous }) => reads.push(value ?? previous));
    table.insert({ id: 1, list: [{ n: 1 }] });
    reads.push(table.get(1), ...table.values(), ...table.match({}), ...table.select(Boolean), ...table.range());
    reads.push(
      table.update(1, (old) => old),
      table.take(1),
    );
    expect(reads).toHaveLength(10);
    for (const row of reads) expect([row, row.list, row.list[0]].map(Object.isFrozen)).toEqual([true, true, true]);
  });

  test('changing a part that cannot freeze does not change the table', () => {
    const make = () => [new Date(1), new Map([[1, 1]]), new Set([1]), Buffer.from('a'), new Uint8Array([1])];
    const table = openNode().table('t');
    for (const [at, part] of make().entries()) table.set(at, { part });
    const [date, map, set, buffer, bytes] = table.toArray().map(({ part }) => part);
    date.setTime(2);
    map.clear();
    set.clear();
    buffer.fill(0);
    bytes.fill(0);
    expect(table.toArray().map(({ part }) => part)).toEqual(make());
  });

  test('update works on a copy, so a change that throws leaves the row', () => {
    const users = openUsers();
    const spoil = (old) => {
      old.role = 'nobody';
      throw new RangeError('no');
    };
    expect(() => users.update('ann', spoil)).toThrow(RangeError);
    expect(refusal(() => users.update('ann', async (old) => old))).toMatchObject(saying('INVALID_VALUE', 'Promise'));
    expect(users.get('ann')).toEqual(ann);
  });
});

describe('insert', () => {
  test.each([
    [{ email: 'eve', greet() {} }, 'INVALID_VALUE'],
    [{ uuid: 'u9' }, 'INVALID_KEY'],
    [null, 'INVALID_KEY'],
  ])('of many rows writes none if one is %j', (bad, code) => {
    const users = openUsers();
    expect(refusal(() => users.insert([{ ...ann, role: 'user' }, { email: 'dee' }, bad])).code).toBe(code);
    expect(users.toArray()).toEqual([ann, bob, cy]);
  });

  test('tells one tuple from a list of tuples', () => {
    const table = openNode().table('t', { key: 1 });
    table.insert([['x'], 'one']);
    table.insert([
      ['x', 'two'],
      ['y', 'three'],
    ]);
    table.insert([]);
    expect([...table.keys()]).toEqual(['one', 'two', 'three']);
  });

  test('needs a key field', () => {
    const table = openNode().table('t');
    for (const name of ['insert', 'insertNew'])
      expect(refusal(() => table[name](ann))).toMatchObject(saying('INVALID_OPTION', 'no key field'));
  });
});

describe.each([[[]], [['role', 'at', 1]]])('match, with the indexes %j,', (indexes) => {
  const open = (...rows) => {
    const table = openNode().table('t', { indexes });
    for (const [at, row] of rows.entries()) table.set(at, row);
    return table;
  };

  test('takes tuple positions, as a list or by number', () => {
    const table = open(['a', 1, 'x'], ['b', 1, 'y'], ['c', 2, 'x']);
    expect(table.match([ANY, 1]).map(([name]) => name)).toEqual(['a', 'b']);
    expect(table.match({ 1: 1, 2: 'x' })).toEqual([['a', 1, 'x']]);
  });

  test('compares a nested part whole, but for ANY', () => {
    const table = open({ at: { x: 1, y: 2 } }, { at: { x: 1 } }, { at: [1] });
    expect(table.match({ at: { x: 1 } })).toEqual([{ at: { x: 1 } }]);
    expect(table.match({ at: { x: 1, y: ANY } })).toEqual([{ at: { x: 1, y: 2 } }]);
  });

  test('compares dates, bytes, sets and bigints by value', () => {
    const make = () => [new Date(1), new Date(2), Buffer.from('a'), Buffer.from('b'), new Set([1]), 1n, 1];
    const table = open(...make().map((at) => ({ at })));
    for (const at of make()) expect(table.match({ at })).toEqual([{ at }]);
  });

  test('does not take ABSENT for a wildcard, or see inherited fields', () => {
    const table = open(ann, { email: 'no role' });
    expect(table.match({ role: ABSENT })).toEqual([{ email: 'no role' }]);
    expect(table.count({ constructor: ABSENT })).toBe(2);
  });

  test('takes a whole value, or ANY', () => {
    const table = open(true, false, null, ann);
    expect([table.match(false), table.match(null), table.count(ANY), table.count({})]).toEqual([[false], [null], 4, 4]);
  });
});

test('a pattern that no row could equal is refused, and deletes nothing', () => {
  const users = openUsers();
  const cycle = {};
  cycle.self = cycle;
  const opaque = new (class Query {})();
  const mistakes = [undefined, () => true, { email: /ann/ }, { at: { x: Number } }, { role: Symbol('ANY') }];
  for (const pattern of [...mistakes, Promise.resolve(), opaque, cycle]) {
    expect(refusal(() => users.matchDelete(pattern))).toMatchObject(
      saying('INVALID_OPTION', 'matchDelete: the pattern'),
    );
  }
  expect(users.size).toBe(3);
});

test('select stops at its limit', () => {
  const asked = [];
  expect(openUsers().select((_, key) => asked.push(key), { limit: 2 })).toEqual([ann, bob]);
  expect(asked).toEqual(['ann', 'bob']);
});

test('an ordered table stays in order past the size of one tree node', () => {
  const table = openNode().table('t', { ordered: true });
  for (let step = 0; step < 1000; step++) table.set((step * 387) % 1000, (step * 387) % 1000);
  for (let key = 0; key < 1000; key += 2) table.delete(key);
  expect([...table.keys()]).toEqual(Array.from({ length: 500 }, (_, at) => 2 * at + 1));
  expect(table.range({ from: 101, to: 107, reverse: true })).toEqual([105, 103, 101]);
});

test.each([
  ['unknown option "index"', (node) => node.table('x', { index: ['a'] })],
  ['key must be', (node) => node.table('x', { key: -1 })],
  ['indexes must be', (node) => node.table('x', { indexes: 'uuid' })],
  ['ordered must be', (node) => node.table('x', { ordered: 1 })],
  ['the name must be', (node) => node.table('')],
  ['the name must be', (node) => node.table('x'.repeat(256))],
  ['reserved', (node) => node.table('tablemesh:x')],
  ['unknown option "ttl"', (_, table) => table.set(1, 1, { ttl: 5 })],
  ['the options must be an object', (_, table) => table.set(1, 1, 5000)],
  ...[0, -1, Number.NaN, '5', null].map((ttlMs) => ['ttlMs must be', (_, table) => table.set(1, 1, { ttlMs })]),
  ['ttlMs must be', (_, table) => table.touch(1)],
  ['must be a function', (_, table) => table.update(1, 2)],
  ['must be a function', (_, table) => table.select({})],
  ['must be a function', (_, table) => table.forEach()],
  ['must be a function', (_, table) => table.watch()],
  ['key must be', (_, table) => table.watch(() => {}, { key: null })],
  ['limit must be', (_, table) => table.select(Boolean, { limit: -1 })],
  ['from must be', (_, table) => table.range({ from: new Date() })],
  ['is not ordered', (_, table) => table.range()],
  ["'conflict'", (_, table) => table.on('change', () => {})],
])('a bad option (%#) says: %s', (words, call) => {
  const node = openNode();
  expect(refusal(() => call(node, node.table('t')))).toMatchObject(saying('INVALID_OPTION', words));
  expect(node.tables()).toEqual([{ name: 't', type: 'table', size: 0 }]);
});

test.each([false, true])(
  'after close every call throws, as does an iteration under way (ordered: %s)',
  async (ordered) => {
    const node = openNode();
    const users = node.table('users', { key: 'email', indexes: ['uuid'], ordered });
    users.insert([ann, bob]);
    const rows = users.values();
    rows.next();
    await node.close();
    const calls = [
      ...['get', 'has', 'delete', 'take', 'expiresAt', 'next', 'prev'].map((name) => [name, 'ann']),
      ...['clear', 'toArray', 'count', 'first', 'last', 'info', ...(ordered ? ['range'] : [])].map((name) => [name]),
      ...['insert', 'insertNew', 'match', 'matchDelete'].map((name) => [name, ann]),
      ...['select', 'forEach', 'watch'].map((name) => [name, Boolean]),
      ['set', 'ann', ann],
      ['update', 'ann', Object],
      ['touch', 'ann', 5],
    ];
    for (const [name, ...given] of calls) expect(refusal(() => users[name](...given)).code, name).toBe('CLOSED');
    expect(refusal(() => rows.next()).code).toBe('CLOSED');
  },
);
