import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fill } from '../cli/command.js';
import { openClient } from '../support/clients.js';
import { startCluster, startNode } from '../support/nodes.js';

test("a mirror is read as a node's table is, and shows its client's write once that is answered", async () => {
  const client = await openClient(await startNode());
  const [table, mirror] = [client.table('t'), await client.mirror('t')];
  await table.set('a', { on: true, since: new Date(1) }, { ttlMs: 60_000 });
  await table.set(1, { on: false });
  mirror.get('a').since.setTime(2);
  expect([mirror.get('a'), mirror.has('1'), mirror.size]).toEqual([{ on: true, since: new Date(1) }, false, 2]);
  expect([
    mirror.match({ on: false }),
    mirror.count({ on: true }),
    mirror.select(() => true, { limit: 1 }).length,
  ]).toEqual([[{ on: false }], 1, 1]);
  expect([mirror.expiresAt('a'), mirror.expiresAt(1)]).toEqual([await table.expiresAt('a'), undefined]);
  expect(Object.isFrozen(mirror.get(1))).toBe(true);
  expect(() => mirror.get(undefined)).toThrow('A key of t is undefined');
  await table.clear();
  expect([...mirror.keys()]).toEqual([]);
  mirror.close();
  expect(() => mirror.get(1)).toThrow('is closed');
});

test('a mirror ends up as its table, whatever is written while it loads, and its watchers can rebuild it', async () => {
  const nodes = await startCluster(2);
  const client = await openClient(nodes[0]);
  const write = fc.record({
    at: fc.nat(1),
    key: fc.nat(2600),
    call: fc.constantFrom('set', 'set', 'delete', 'touch', 'turn', 'turn', 'clear'),
  });
  let runs = 0;
  await fc.assert(
    fc.asyncProperty(fc.array(write, { minLength: 10, maxLength: 40 }), async (writes) => {
      const name = `t${runs++}`;
      fill(nodes[0], name, 2500);
      let told;
      const loading = client.mirror(name).then((mirror) => {
        told = new Map(mirror);
        mirror.watch(({ key, value }) => (value === undefined ? told.delete(key) : told.set(key, value)));
        return mirror;
      });
      for (const [value, { at, key, call }] of writes.entries()) {
        if (call === 'turn') await new Promise(setImmediate);
        else nodes[at].table(name)[call](key, call === 'touch' ? 600_000 : value);
      }
      const mirror = await loading;
      await nodes[1].flush();
      await client.members();
      const table = nodes[0].table(name);
      const rows = (pairs) => JSON.stringify([...pairs].sort(([one], [other]) => one - other));
      expect([rows(mirror), rows(told)]).toEqual([rows(table), rows(table)]);
      expect(writes.map(({ key }) => mirror.expiresAt(key))).toEqual(writes.map(({ key }) => table.expiresAt(key)));
      mirror.close();
    }),
    { seed: 25, numRuns: 20 },
  );
});

test('a mirror of a missing table makes none, and follows it from its first row', async () => {
  const node = await startNode();
  const client = await openClient(node);
  const [later] = await Promise.all([client.mirror('later'), client.mirror('mistaken')]);
  expect(node.tables()).toEqual([]);
  await client.cache('mistaken').set('k', 1);
  await client.table('later').set('k', 2);
  expect([...later.entries()]).toEqual([['k', 2]]);
});
