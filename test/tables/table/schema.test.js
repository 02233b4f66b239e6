import { join } from 'node:path';
import { inspect } from 'node:util';
import { type } from 'arktype';
import fc from 'fast-check';
import { sharedNode } from 'tablemesh';
import { Atomic } from 'tablemesh/atomic';
import * as v from 'valibot';
import { describe, expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { SEED } from '../../codec/arbitraries.js';
import { collect, openClient } from '../../support/clients.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, recordingLogger, scratchFolder, startCluster } from '../../support/nodes.js';

const Player = z.object({ id: z.string(), pos: z.object({ zone: z.number() }) });
const ANN = { id: 'ann', pos: { zone: 1 } };

/** Each way to write a whole row, on a member `a` and in a client. Those in `overwrites` need the row to be there. */
async function writersOf(options) {
  const [a, b] = await startCluster(2);
  const overwrites = [];
  const creates = [];
  for (const owner of [a, await openClient(a)]) {
    const [table, atomic] = [owner.table('players', { key: 'id', ...options }), new Atomic(owner)];
    overwrites.push(
      async (row) => table.set(row.id, row),
      async (row) => table.insert([row]),
      async (row) => table.update(row.id, () => row),
      async (row) => table.edit(row.id, (draft) => Object.assign(draft, row)),
      (row) => atomic.update(table, row.id, () => row),
      (row) => atomic.transaction(async (tx) => (await tx.get(table, row.id)) && tx.set(table, row.id, row)),
    );
    creates.push(
      async (row) => table.insertNew(row),
      (row) => atomic.setNew(table, row.id, row),
    );
  }
  const peerWrites = (row) => a.flush().then(() => b.table('players').set(row.id, row) && b.flush());
  return { table: a.table('players'), overwrites, creates, peerWrites };
}

describe('a schema', () => {
  test.each([
    ['zod', Player],
    ['valibot', v.object({ id: v.string(), pos: v.object({ zone: v.number() }) })],
    ['arktype', type({ id: 'string', pos: { zone: 'number' } })],
  ])('of %s refuses every kind of write by its path, with no value, and drops no row of a peer', async (_, schema) => {
    const { table, overwrites, creates, peerWrites } = await writersOf({ schema });
    table.insert(ANN);
    for (const write of [...overwrites, ...creates]) {
      const error = await write({ id: 'ann', pos: { zone: 'hunter2' } }).catch((error) => error);
      expect([error.code, error.message]).toEqual([
        'INVALID_VALUE',
        expect.stringContaining('players["ann"].pos.zone:'),
      ]);
      expect(inspect(error, { depth: 9 })).not.toContain('hunter2');
    }
    expect(() => table.insert([{ ...ANN, id: 'bob' }, { id: 'cy' }])).toThrow('players["cy"].pos');
    await peerWrites({ id: 'odd' });
    expect(table.toArray()).toEqual([ANN, { id: 'odd' }]);
  });

  test("strips what it does not know, but for the fields that a later release's row has", async () => {
    const schema = Player.extend({ gold: z.number().default(5), bag: z.array(z.object({ item: z.string() })) });
    const { table, overwrites, peerWrites } = await writersOf({ schema });
    const bag = [{ item: 'axe', wear: 1 }, { item: 'bow' }];
    for (const write of overwrites) {
      await peerWrites({ id: 'ann', pos: { zone: 1, floor: 2 }, bag, guild: 'g' });
      const row = { ...table.get('ann'), pos: { zone: 2, floor: 2 }, bag: [{ item: 'new' }, ...bag] };
      await write({ ...row, password: 'hunter2' });
      expect(table.get('ann')).toEqual({ ...row, gold: 5 });
    }
  });

  test('lets no write give a value to a field that it does not know', async () => {
    const { table, overwrites, peerWrites } = await writersOf({ schema: Player.extend({ bag: z.object({}).array() }) });
    for (const write of overwrites) {
      await peerWrites({ ...ANN, role: 'user', bag: [{ wear: 1 }, { wear: 2 }] });
      await write({ ...ANN, role: 'admin', bag: [{ wear: 2 }, { wear: 99 }] });
      expect(table.get('ann')).toEqual({ ...ANN, role: 'user', bag: [{ wear: 2 }, {}] });
      await peerWrites({ ...ANN, bag: [{ wear: 1 }] });
      await write({ ...ANN, bag: [{ wear: 99 }] });
      expect(table.get('ann').bag).toEqual([{}]);
    }
  });

  test('may fill in the key, and works out its fields anew at every write', async () => {
    const schema = z
      .object({ id: z.string().default('ann'), kills: z.coerce.number() })
      .transform((row) => ({ ...row, points: 10 * row.kills, at: Date.now() }));
    const { table, overwrites } = await writersOf({ schema });
    table.insert({ kills: '1' });
    for (const [kills, write] of overwrites.entries()) {
      await write({ ...table.get('ann'), kills });
      expect(table.get('ann')).toMatchObject({ kills, points: 10 * kills });
    }
  });

  test.each([
    [z.number().transform((price) => 100 * price), 2],
    [z.iso.date().transform((text) => new Date(text)), '2030-01-31'],
  ])('that would spoil its own output at the next edit is refused by name (%#)', (field, given) => {
    const table = openNode().table('t', { schema: z.object({ field }) });
    expect(() => table.set('a', { field: given })).toThrow(/refuses or changes its own output/);
    expect(table.size).toBe(0);
  });

  test('that throws refuses the row with a code', () => {
    const table = openNode().table('t', { schema: v.pipe(v.string(), v.transform(JSON.parse)) });
    expect(() => table.set('a', '{')).toThrow(expect.objectContaining({ code: 'INVALID_VALUE' }));
  });

  test.each([
    z.string().refine(async () => true),
    v.pipeAsync(
      v.string(),
      v.checkAsync(() => Promise.reject(new Error('Nobody handles this.'))),
    ),
    v.pipeAsync(v.string()),
  ])('that is async is refused by name (%#)', (schema) => {
    const table = openNode().table('t', { schema });
    expect(() => table.set('a', 'b')).toThrow(/schema is async/);
    expect(table.size).toBe(0);
  });

  test('must be one, and the same each time, but in code that is reloaded', () => {
    const node = openNode();
    expect(() => node.table('t', { schema: { parse() {} } })).toThrow(/schema must be a Standard Schema/);
    const open = (owner, schema) => owner.table('t', { schema, upgrade: (row) => row });
    expect(open(node, Player)).toBe(open(node, Player));
    expect(() => open(node, z.number())).toThrow(/opened with another schema/);

    const shared = sharedNode({ cluster: 'reloaded', env: false });
    onTestFinished(() => shared.close());
    const table = shared.table('t', { schema: Player, indexes: ['n'], upgrade: (row) => ({ ...row, n: 1 }) });
    expect(table.set('ann', ANN).get('ann').n).toBe(1);
    shared.table('t', { schema: z.object({}), upgrade: (row) => ({ ...row, n: 2 }) });
    expect(table.set('bob', {}).match({ n: 2 })).toEqual([{ ...ANN, n: 2 }, { n: 2 }]);
  });
});

describe('upgrade', () => {
  const upgrade = ({ score, ...row }) =>
    score === undefined ? row : { ...row, points: score, pos: { zone: score % 3 } };
  const OPTIONS = { key: 'id', upgrade, ordered: true, indexes: ['pos.zone', { field: 'points', ordered: true }] };
  const id = fc.nat(30);
  const change = fc.oneof(
    { weight: 4, arbitrary: fc.record({ id, score: fc.nat(20) }, { noNullPrototype: true }) },
    fc.record({ id, points: fc.nat(20), pos: fc.constant({ zone: 1 }) }, { noNullPrototype: true }),
    id,
  );

  async function expectModel(table, model) {
    const rows = [...model.values()].map(upgrade).sort((one, other) => one.id - other.id);
    const ranked = rows.toSorted((one, other) => one.points - other.points).reverse();
    const inZone = rows.filter(({ pos }) => pos.zone === 1);
    expect([await table.toArray(), await collect(table.values())]).toEqual([rows, rows]);
    expect((await table.page()).entries).toEqual(rows.map((row) => [row.id, row]));
    expect([await table.match({ 'pos.zone': 1 }), await table.select(({ pos }) => pos.zone === 1)]).toEqual([
      inZone,
      inZone,
    ]);
    expect(await table.count({ 'pos.zone': 1 })).toBe(inZone.length);
    expect(await table.range({ by: 'points', from: 3, to: 15, reverse: true, limit: 9 })).toEqual(
      ranked.filter(({ points }) => points >= 3 && points < 15).slice(0, 9),
    );
    for (const [rank, row] of [...ranked.entries()].slice(0, 3))
      expect([await table.get(row.id), await table.rank(row.id, { by: 'points', reverse: true })]).toEqual([row, rank]);
  }

  test(`applies to each way of reading, and writes nothing (seed ${SEED})`, async () => {
    const dataDir = scratchFolder();
    const [old, next] = await startCluster(2, (index) => (index === 1 ? { dataDir } : {}));
    const client = await openClient(old);
    const [mirror, model, watched] = [await client.mirror('t'), new Map(), new Map()];
    const tables = [next, client].map((one) => one.table('t', OPTIONS));
    tables[0].watch(({ key, value, previous }) => {
      const isInStep = JSON.stringify(previous) === JSON.stringify(watched.get(key));
      watched.set(key, isInStep ? value : 'its previous was wrong');
    });
    const property = fc.asyncProperty(
      fc.nat(5),
      fc.array(change, { maxLength: 40, size: 'max' }),
      async (die, changes) => {
        for (const rows of [old.table('t'), model]) {
          if (die === 0) rows.clear();
          for (const row of changes) typeof row === 'number' ? rows.delete(row) : rows.set(row.id, row);
        }
        await old.flush();
        for (const table of tables) await expectModel(table, model);
        await eventually(() => {
          expect(new Map(mirror)).toEqual(new Map(tables[0]));
          expect(new Map([...watched].filter(([, value]) => value))).toEqual(new Map(tables[0]));
        });
      },
    );
    await fc.assert(property, { seed: SEED, numRuns: 20, endOnFailure: true });
    expect(next.stats().tables[0].writes).toBe(0);

    const file = join(scratchFolder(), 't.dump');
    await tables[0].dump(file);
    await next.close();
    await expectModel(openNode({ dataDir }).table('t', OPTIONS), model);
    const [restored, plain] = [openNode().table('t', OPTIONS), openNode().table('t')];
    for (const table of [restored, plain]) await table.restore(file);
    await expectModel(restored, model);
    expect(new Map(plain)).toEqual(model);
  });

  test('applies to the calls that read and write, atomic ones too', async () => {
    const [old, next] = await startCluster(2);
    const row = upgrade({ id: 1, score: 4 });
    for (const owner of [next, await openClient(next)]) {
      const [table, atomic] = [owner.table('t', OPTIONS), new Atomic(owner)];
      for (const call of [
        () => table.edit(1, () => {}),
        () => table.update(1, (held) => held),
        () => table.take(1),
        async () => (await table.matchDelete({ points: 4 })) === 1 && !(await table.has(1)) && row,
        () => atomic.get(table, 1),
        () => atomic.take(table, 1),
        () => atomic.update(table, 1, (held) => held),
        () => atomic.transaction((tx) => tx.get(table, 1)),
      ]) {
        await next.flush();
        old.table('t').set(1, { id: 1, score: 4 });
        await old.flush();
        expect(await call()).toEqual(row);
      }
    }
  });

  test('applies to both sides of a conflict', async () => {
    const { nodes, cut, heal } = await startNetwork(2);
    const conflicts = [];
    const table = nodes[0].table('t', OPTIONS).on('conflict', (conflict) => conflicts.push(conflict));
    const [lost, won] = [1, 2].map((score) => ({ id: 1, score }));
    cut(nodes[0]);
    table.insert(lost);
    await eventually(() => expect(nodes[1].isOnline(nodes[0].id)).toBe(false));
    const since = Date.now();
    await eventually(() => expect(Date.now()).toBeGreaterThan(since + 5));
    nodes[1].table('t').set(1, won);
    await heal();
    await eventually(() => expect(conflicts).toEqual([{ key: 1, lost: upgrade(lost), won: upgrade(won) }]));
  });

  test.each([
    ['threw', (row) => row.no.such],
    ['returned nothing', () => {}],
    ['returned a promise', () => Promise.reject(new Error('Nobody handles this.'))],
  ])('that %s fails the read by name, and neither the node nor a write', async (cause, broken) => {
    const logger = recordingLogger();
    const [a, b] = await startCluster(2, { logger });
    const table = b.table('t', { indexes: ['n'], upgrade: (row) => (row.n === 1 ? broken(row) : row) });
    table.watch(() => {});
    a.table('t').set('bad', { n: 1 }).set('good', { n: 2 });
    await a.flush();
    expect(() => table.get('bad')).toThrow(`Cannot read t["bad"]: the table's upgrade ${cause}`);
    expect(table.match({ n: 2 })).toEqual([{ n: 2 }]);
    expect(table.set('bad', { n: 2 }).count({ n: 2 })).toBe(2);
  });

  test('that fails on one row spoils no search, page or watcher, and no take loses that row', async () => {
    const [a, b] = await startCluster(2);
    const options = { indexes: [{ field: 'n', ordered: true }], upgrade: (row) => (row.isBad ? row.no.such : row) };
    const [table, heard] = [b.table('t', options), []];
    a.table('t').set('a', { n: 1 }).set('b', { n: 2, isBad: true });
    await a.flush();
    expect([table.range({ by: 'n' }), table.rank('a', { by: 'n', reverse: true })]).toEqual([[{ n: 1 }], 0]);
    for (const owner of [b, await openClient(b)]) {
      const own = owner.table('t', options);
      expect((await own.page({ limit: 1 })).entries).toEqual([['a', { n: 1 }]]);
      for (const take of [async () => own.take('b'), () => new Atomic(owner).take(own, 'b')])
        await expect(take()).rejects.toMatchObject({ code: 'INVALID_VALUE' });
      expect(await own.has('b')).toBe(true);
    }
    const heardByClient = [];
    await (await openClient(b))
      .table('t', options)
      .watch(({ value, previous }) => heardByClient.push([value, previous]));
    table.watch(({ value, previous }) => heard.push([value, previous]));
    table.set('b', { n: 2 });
    expect(heard).toEqual([[{ n: 2 }, undefined]]);
    await eventually(() => expect(heardByClient).toEqual(heard));
  });

  test('that renames the key field lets an old dump be restored', async () => {
    const path = join(scratchFolder(), 'old.tmd');
    await openNode().table('t').set('ann', { name: 'ann' }).dump(path);
    const table = openNode().table('t', { key: 'id', upgrade: ({ name, id = name }) => ({ id }) });
    await table.restore(path);
    expect(table.toArray()).toEqual([{ id: 'ann' }]);
  });

  test('leaves no stale row in an index if it never answers twice alike', () => {
    let n = 0;
    const table = openNode().table('t', { indexes: [{ field: 'n', ordered: true }], upgrade: () => ({ n: n++ }) });
    for (let round = 0; round < 3; round++) table.set('a', {}).set('b', {});
    expect([table.range({ by: 'n' }).length, table.rank('b', { by: 'n' })]).toEqual([2, 1]);
  });
});
