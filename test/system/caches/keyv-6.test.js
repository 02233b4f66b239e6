import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite';
import { Keyv as Keyv5 } from 'keyv';
import { createNode } from 'tablemesh';
import { KeyvStore } from 'tablemesh/keyv';
import { afterAll, afterEach, beforeEach, describe, expect, test } from 'vitest';
import { refusal, saying } from '../../codec/refusals.js';
import { ROOT } from '../../package/manifest.js';
import { runTool } from '../../package/run.js';
import { settled, stopClock } from '../../support/cache-nodes.js';
import { openNode, recordingLogger, startCluster } from '../../support/nodes.js';
import { installLibraries } from './libraries.js';

const { folder, require } = await installLibraries();
const { Keyv } = require('keyv');
const keyvOn = (node, namespace, bounds) => new Keyv({ store: new KeyvStore({ node, ...bounds }), namespace });

async function rowsOf(keyv) {
  const rows = {};
  for await (const [key, value] of keyv.iterator()) rows[key] = value;
  return rows;
}

describe("Keyv 5's public suite", () => {
  const OUTDATED = [
    // Keyv 6 answers with an array.
    '.deleteMany([keys]) with nonexistent keys resolves to false',
    // It gives one store to two Keyvs, which only the key prefixes of Keyv 5 allow.
    "iterator() doesn't yield values from other namespaces",
  ];
  const node = createNode({ logger: recordingLogger() });
  afterAll(() => node.close());
  const it = (name, body) => OUTDATED.includes(name) || test(name, body);
  for (const suite of [keyvTestSuite, keyvIteratorTests])
    suite({ it, beforeEach, afterEach }, Keyv, () => new KeyvStore({ node }));
});

test.each(['shop', undefined])(
  'in the namespace %s, clear reaches evicted rows and no other namespace',
  async (name) => {
    const nodes = await startCluster(2);
    const [small, large, other] = [
      keyvOn(nodes[0], name, { max: 1 }),
      keyvOn(nodes[1], name),
      keyvOn(nodes[1], 'other'),
    ];
    for (const keyv of [large, other]) for (const key of ['x', 'shop:y']) await keyv.set(key, key);
    await settled(...nodes);
    const both = { x: 'x', 'shop:y': 'shop:y' };
    expect([await rowsOf(small), await rowsOf(large)]).toEqual([{ 'shop:y': 'shop:y' }, both]);
    await small.clear();
    await settled(...nodes);
    expect([await large.get('x'), await rowsOf(large), await rowsOf(other)]).toEqual([undefined, {}, both]);
  },
);

test('calls on many keys answer for each, and the cache itself keeps the ttl', async () => {
  const pass = stopClock();
  const keyv = new Keyv({ store: new KeyvStore({ node: openNode() }), namespace: 'shop', checkExpired: false });
  const rows = [{ key: 'a', value: 1, ttl: 1000 }, ...['b', 'c'].map((key) => ({ key, value: 2 }))];
  expect([await keyv.setMany(rows), await keyv.set('d', 3, 1000)]).toEqual([[true, true, true], true]);
  expect(await keyv.deleteMany(['c', 'absent'])).toEqual([true, false]);
  pass(999);
  expect(await keyv.hasMany(['a', 'b', 'c', 'd'])).toEqual([true, true, false, true]);
  pass(1);
  expect(await keyv.getMany(['a', 'b', 'c', 'd'])).toEqual([undefined, 2, undefined, undefined]);
});

test('Keyv 5 and Keyv 6 share the rows of a namespace', async () => {
  const nodes = await startCluster(2);
  const five = new Keyv5({ store: new KeyvStore({ node: nodes[0] }), namespace: 'shop' });
  const six = keyvOn(nodes[1], 'shop');
  const value = { bytes: Buffer.from('hi'), text: ':colon' };
  await Promise.all([five.set('five', value), six.set('six', value)]);
  await settled(...nodes);
  for (const keyv of [five, six]) expect(await rowsOf(keyv)).toEqual({ five: value, six: value });
  await six.delete('five');
  await settled(...nodes);
  expect(await five.get('five')).toBeUndefined();
});

test.each(['first', undefined])('a store of the namespace %s refuses a Keyv of another, and works on', async (name) => {
  const store = new KeyvStore({ node: openNode() });
  const first = new Keyv({ store, namespace: name });
  await first.set('a', 1);
  expect(refusal(() => new Keyv({ store, namespace: 'second' }))).toMatchObject(saying('INVALID_OPTION', 'of its own'));
  expect(await rowsOf(new Keyv({ store, namespace: name }))).toEqual({ a: 1 });
  await first.clear();
  expect(await first.has('a')).toBe(false);
});

test.each(['old', undefined])('a Keyv may change its namespace from %s', async (name) => {
  const keyv = keyvOn(openNode(), name);
  await keyv.set('a', 1);
  keyv.namespace = 'new';
  await keyv.set('b', 2);
  expect(await rowsOf(keyv)).toEqual({ b: 2 });
  keyv.namespace = name;
  expect(await rowsOf(keyv)).toEqual({ a: 1 });
});

test('a closed node is reported once a call, or rejects it if nothing listens', async () => {
  const node = openNode();
  await node.close();
  const errors = [];
  const keyv = keyvOn(node, 'shop');
  await expect(keyv.get('x')).rejects.toMatchObject({ code: 'CLOSED' });
  keyv.on('error', ({ code }) => errors.push(code));
  const results = [await keyv.get('x'), await keyv.has('x'), await keyv.set('x', 1), await keyv.clear()];
  expect([results, errors]).toEqual([[undefined, false, false, undefined], Array(4).fill('CLOSED')]);
});

test("the store fits Keyv 6's types, in either place", async () => {
  symlinkSync(ROOT, join(folder, 'node_modules/tablemesh'));
  const source = `import { Keyv } from 'keyv';
    import { createNode } from 'tablemesh';
    import { KeyvStore } from 'tablemesh/keyv';
    const node = createNode();
    new Keyv({ store: new KeyvStore({ node }) });
    new Keyv<number>(new KeyvStore({ node }), { namespace: 'shop' });`;
  writeFileSync(join(folder, 'app.ts'), source);
  const flags = '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --types node'.split(' ');
  expect(await runTool('tsc', ...flags, join(folder, 'app.ts'))).toBe('');
});
