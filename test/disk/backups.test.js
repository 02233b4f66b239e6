import { execFileSync } from 'node:child_process';
import {
  chmodSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { inspectFile } from 'tablemesh';
import { describe, expect, test } from 'vitest';
import { rejection, saying } from '../codec/refusals.js';
import { engineOf, hostOf } from '../support/inside.js';
import { openNode, SECRET, scratchFolder, startCluster, startNode } from '../support/nodes.js';
import { pass, stopClock } from '../tables/clock.js';
import { changesOf } from './changes.js';
import { buildFile, flip, parseFile, rewrite } from './files.js';

const scratchPath = () => join(scratchFolder(), 'tables.dump');
const rowsOf = Object.fromEntries;

/** The path of a dump of a node that `write` has filled. */
async function dumpOf(write) {
  const node = openNode();
  const path = scratchPath();
  write(node);
  await node.dump(path);
  return path;
}

/** Enough rows for several blocks. */
function fill(table) {
  for (let key = 0; key < 300; key++) table.set(key, 'old'.padEnd(1000));
  return table;
}

describe('dump', () => {
  test('writes one file that only its owner can read, in place of one that others could', async () => {
    const path = scratchPath();
    writeFileSync(path, 'older');
    chmodSync(path, 0o644);
    const result = await openNode().table('t').set('a', 1).set('b', 2).dump(path);
    expect(result).toEqual({ rows: 2, bytes: statSync(path).size });
    expect(statSync(path).mode & 0o777).toBe(0o600);
    expect(readdirSync(dirname(path))).toEqual(['tables.dump']);
  });

  test('holds the rows as they were at the call, while writers go on', async () => {
    const path = scratchPath();
    const table = fill(openNode().table('t'));
    const before = rowsOf(table);
    let turns = 0;
    let over = false;
    const dumped = table.dump(path).finally(() => {
      over = true;
    });
    for (; !over; await new Promise(setImmediate))
      table
        .set(299 - turns, 'new')
        .set('added', 1)
        .delete(250 - turns++);
    expect((await dumped).rows).toBe(300);
    expect(turns).toBeGreaterThan(3);
    const restored = openNode().table('t');
    await restored.restore(path);
    expect(rowsOf(restored)).toEqual(before);
  });

  test('of a node that is still joining waits for its rows', async () => {
    const a = await startNode();
    fill(a.table('t'));
    expect((await openNode({ secret: SECRET, peers: [a.address] }).dump(scratchPath())).rows).toBe(300);
  });

  test('that is aborted leaves the last one whole, and no draft', async () => {
    const path = await dumpOf((node) => node.table('t').set('k', 1));
    const before = readFileSync(path);
    const controller = new AbortController();
    const dumped = fill(openNode().table('t')).dump(path, { signal: controller.signal });
    controller.abort();
    expect((await rejection(dumped)).code).toBe('ABORTED');
    expect([readFileSync(path), readdirSync(dirname(path))]).toEqual([before, ['tables.dump']]);
  });

  test('twice at once to one path leaves a whole file', async () => {
    const path = scratchPath();
    const table = fill(openNode().table('t'));
    await Promise.all([table.dump(path), table.dump(path)]);
    expect((await inspectFile(path)).rows).toBe(300);
  });

  test("never takes the name of a dataDir's own file", async () => {
    const dataDir = scratchFolder();
    const node = openNode({ dataDir });
    fill(node.table('t'));
    for (const name of ['log-00000001', 'snapshot-20300131'])
      expect(await rejection(node.dump(join(dataDir, name)))).toMatchObject(saying('FILE_ERROR', 'of the dataDir'));
    expect((await node.dump(join(dataDir, 'all.dump'))).rows).toBe(300);
    expect((await node.dump(join(scratchFolder(), 'snapshot-20300131'))).rows).toBe(300);
    await node.close();
    expect(openNode({ dataDir }).table('t').size).toBe(300);
  });

  test('to a folder, or into one that is missing, says so and leaves nothing', async () => {
    const folder = scratchFolder();
    mkdirSync(`${folder}/inner`);
    const table = openNode().table('t');
    expect(await rejection(table.dump(`${folder}/inner`))).toMatchObject(saying('FILE_ERROR', 'it is a folder'));
    expect(await rejection(table.dump(`${folder}/none/x`))).toMatchObject(
      saying('FILE_ERROR', 'no such file or folder'),
    );
    expect(readdirSync(folder)).toEqual(['inner']);
  });

  test('to a pipe is refused, and does not replace it', async () => {
    const path = scratchPath();
    execFileSync('mkfifo', [path]);
    expect((await rejection(openNode().dump(path))).code).toBe('FILE_ERROR');
    expect(lstatSync(path).isFIFO()).toBe(true);
  });

  test('to a symbolic link writes the file that it leads to', async () => {
    const path = await dumpOf(() => {});
    symlinkSync(path, `${path}.link`);
    await openNode().table('t').set('k', 1).dump(`${path}.link`);
    expect([(await inspectFile(path)).rows, lstatSync(`${path}.link`).isSymbolicLink()]).toEqual([1, true]);
  });
});

describe('restore', () => {
  test.each([
    [undefined, { restored: 1, skipped: 1, deleted: 0 }, { both: 'table', file: 'file', table: 'table' }],
    ['keep', { restored: 1, skipped: 1, deleted: 0 }, { both: 'table', file: 'file', table: 'table' }],
    ['overwrite', { restored: 2, skipped: 0, deleted: 0 }, { both: 'file', file: 'file', table: 'table' }],
    ['replace', { restored: 2, skipped: 0, deleted: 1 }, { both: 'file', file: 'file' }],
  ])("in mode %s counts a peer's rows, and replicates its writes", async (mode, counts, rows) => {
    const path = await dumpOf((node) => node.table('t').set('both', 'file').set('file', 'file'));
    const [a, b] = await startCluster(2);
    b.table('t').set('both', 'table').set('table', 'table').set('file', 'deleted since').delete('file');
    const tables = [
      changesOf('t', { added: 1, changed: counts.restored - 1, removed: counts.deleted, skipped: counts.skipped }),
    ];
    expect(await a.table('t').restore(path, { mode })).toEqual({ ...counts, expired: 0, leftOut: [], tables });
    await a.flush();
    expect([rowsOf(a.table('t')), rowsOf(b.table('t'))]).toEqual([rows, rows]);
  });

  test("keeps each row's deadline, not the table's default, and counts those that have passed", async () => {
    const now = stopClock();
    const path = await dumpOf((node) => {
      node
        .table('t')
        .set('gone', 1, { ttlMs: 5 })
        .set('soon', 1, { ttlMs: 50 })
        .set('late', 1, { ttlMs: 5000 })
        .set('never', 1);
      pass(5);
    });
    pass(45);
    const table = openNode().table('t', { ttlMs: 99 });
    expect(await table.restore(path)).toEqual({
      restored: 2,
      skipped: 0,
      expired: 1,
      deleted: 0,
      leftOut: [],
      tables: [changesOf('t', { added: 2, expired: 1 })],
    });
    expect([...table.keys()].map((key) => [key, table.expiresAt(key)])).toEqual([
      ['late', now + 5000],
      ['never', undefined],
    ]);
  });

  test('brings rows back after a clear, to indexes and watchers too', async () => {
    const path = scratchPath();
    const table = openNode().table('t', { key: 'id', indexes: ['group'] });
    const changes = [];
    table.insert({ id: 1, group: 'g' });
    await table.dump(path);
    table.clear();
    table.watch(({ type, key, local }) => changes.push([type, key, local]));
    await table.restore(path);
    expect([table.count({ group: 'g' }), changes]).toEqual([1, [['set', 1, true]]]);
  });

  test('in mode replace keeps a row that was written while it ran', async () => {
    const path = await dumpOf((node) => fill(node.table('t')));
    const table = openNode().table('t').set('before', 1);
    table.watch(() => table.set('meanwhile', 1), { key: 0 });
    await table.restore(path, { mode: 'replace' });
    expect([table.has('before'), table.has('meanwhile'), table.size]).toEqual([false, true, 301]);
  });

  test("takes the table of its own name, or else the file's only one", async () => {
    const one = await dumpOf((node) => node.table('a').set('k', 'only'));
    const two = await dumpOf((node) => ['a', 'b'].map((name) => node.table(name).set('k', name)));
    const node = openNode();
    await node.table('b').restore(two);
    await node.table('c').restore(one);
    expect(await rejection(node.table('c').restore(two))).toMatchObject(
      saying('NOT_FOUND', 'Use one of its own: "a", "b"'),
    );
    expect(node.tables().map(({ name }) => node.table(name).get('k'))).toEqual(['b', 'only']);
  });

  test.each(['table', 'node'])(
    'by the %s changes nothing if a row does not hold its key in the key field',
    async (by) => {
      const path = await dumpOf((node) => node.table('t').set('a', { id: 'a' }).set('b', { email: 'b' }));
      const node = openNode();
      const table = node.table('t', { key: 'id' });
      expect((await rejection({ table, node }[by].restore(path))).code).toBe('INVALID_KEY');
      expect(table.size).toBe(0);
    },
  );

  test.each(['table', 'node'])('by the %s changes nothing if a name is of another type', async (by) => {
    const path = await dumpOf((node) => [node.table('first').set('k', 1), node.counters('t').add('k')]);
    const node = openNode();
    expect((await rejection({ table: node.table('t'), node }[by].restore(path))).code).toBe('TYPE_MISMATCH');
    expect(node.tables()).toEqual([{ name: 't', type: 'table', size: 0 }]);
  });

  test('rejects when the node closes under it', async () => {
    const path = await dumpOf((node) => fill(node.table('t')));
    const node = openNode();
    node.table('t').watch(() => node.close(), { key: 0 });
    expect((await rejection(node.restore(path))).code).toBe('CLOSED');
  });

  test.each(['keep', 'overwrite', 'replace'])(
    'of a counter in mode %s, at once on two nodes and again, counts once',
    async (mode) => {
      const path = await dumpOf((node) => node.counters('hits').add('k', 7));
      const nodes = await startCluster(2);
      await Promise.all(nodes.map((node) => node.restore(path, { mode })));
      await nodes[1].restore(path, { mode });
      await Promise.all(nodes.map((node) => node.flush()));
      expect(nodes.map((node) => node.counters('hits').get('k'))).toEqual([7, 7]);
    },
  );
});

describe('a whole node', () => {
  const write = (node) => {
    node.table('users').set('ann', 1).set('bob', 2).set('deleted', 3).delete('deleted');
    node.table('empty');
    node.cache('pages', { max: 5 }).set('/', 'home');
    node.counters('hits').add('/', 3);
    hostOf(node).tables.table('tablemesh:live:example').set('k', 1);
  };
  const tables = [
    ['users', 'table', 2],
    ['empty', 'table', 0],
    ['pages', 'cache', 1],
    ['hits', 'counters', 1],
  ];

  test('is dumped but for the rows that describe live nodes, and inspectFile lists it', async () => {
    const createdAt = stopClock();
    const path = await dumpOf(write);
    expect(await inspectFile(path)).toEqual({
      kind: 'dump',
      version: 1,
      cluster: 'default',
      createdAt,
      bytes: statSync(path).size,
      rows: 4,
      tables: tables.map(([name, type, rows]) => ({ name, type, rows })),
    });
  });

  test('is restored into another cluster, where replace leaves the tables that the file lacks alone', async () => {
    const node = openNode({ cluster: 'staging' });
    const extra = node.table('extra').set('k', 1);
    expect(await node.restore(await dumpOf(write), { mode: 'replace' })).toEqual({
      restored: 4,
      skipped: 0,
      expired: 0,
      deleted: 0,
      leftOut: [],
      tables: expect.arrayContaining(tables.map(([name, type, added]) => changesOf(name, { type, added }))),
    });
    expect(node.tables()).toEqual(expect.arrayContaining(tables.map(([name, type, size]) => ({ name, type, size }))));
    expect([extra.size, node.cache('pages').get('/'), node.counters('hits').get('/')]).toEqual([1, 'home', 3]);
  });
});

describe('a bad file', () => {
  const blocks = (change) => (bytes) => buildFile({ ...parseFile(bytes), blocks: change(parseFile(bytes).blocks) });
  const asText = (change) => (bytes) => Buffer.from(change(bytes.toString('latin1')), 'latin1');
  const withoutLastRows = (bytes) => Buffer.concat([blocks((all) => all.slice(0, -2))(bytes), bytes.subarray(-12)]);

  test.each([
    ['cut short', (bytes) => bytes.subarray(0, bytes.length >> 1), 'CORRUPT_FILE', 'is truncated'],
    ['cut between two blocks', blocks((all) => all.slice(0, -1)), 'CORRUPT_FILE', 'is truncated'],
    ['changed near its end', (bytes) => flip(bytes, bytes.length - 20), 'CORRUPT_FILE', 'has been altered'],
    ['short of one block', withoutLastRows, 'CORRUPT_FILE', 'has been altered'],
    ['joined to another', (bytes) => Buffer.concat([bytes, bytes]), 'CORRUPT_FILE', 'more after its end'],
    [
      'of right checksums and wrong records',
      blocks((all) => all.with(-2, Buffer.from([0xff]))),
      'CORRUPT_FILE',
      'has been altered',
    ],
    ['empty', () => '', 'CORRUPT_FILE', 'is empty'],
    ['JSON', () => '[{ "id": 1 }]', 'CORRUPT_FILE', 'is not a tablemesh dump'],
    ['compressed', gzipSync, 'CORRUPT_FILE', 'is compressed with gzip'],
    ['copied as text', (bytes) => bytes.toString(), 'CORRUPT_FILE', 'is not a tablemesh dump'],
    [
      'given Unix line ends',
      asText((text) => text.replaceAll('\r\n', '\n')),
      'CORRUPT_FILE',
      'is not a tablemesh dump',
    ],
    ['given a byte-order mark', asText((text) => `\xef\xbb\xbf${text}`), 'CORRUPT_FILE', 'is not a tablemesh dump'],
    ['given a last newline', asText((text) => `${text}\n`), 'CORRUPT_FILE', 'more after its end'],
    ['a log', (bytes) => buildFile({ ...parseFile(bytes), kind: 2 }), 'CORRUPT_FILE', 'but a log'],
    [
      'of a newer version',
      (bytes) => buildFile({ ...parseFile(bytes), version: 2 }),
      'UNSUPPORTED_VERSION',
      'version 2',
    ],
  ])('that is %s gets an error that says so, and changes nothing', async (_, damage, code, words) => {
    const path = await dumpOf((node) => fill(node.table('t')));
    rewrite(path, (bytes) => damage(bytes));
    const node = openNode();
    const table = node.table('t').set('k', 1);
    for (const reader of [table, node]) {
      const error = await rejection(reader.restore(path, { mode: 'replace' }));
      expect(error).toMatchObject(saying(code, words));
      expect(error.message).toContain(path);
    }
    expect(await rejection(inspectFile(path))).toMatchObject(saying(code, words));
    expect(rowsOf(table)).toEqual({ k: 1 });
  });

  test('that is replaced between its check and its restore is refused', async () => {
    const paths = [
      await dumpOf((node) => node.table('t').set('k', 'one')),
      await dumpOf((node) => node.table('t').set('k', 'two')),
    ];
    const node = openNode();
    // The first table that a restore makes is the one that says that it is writing.
    engineOf(node).replica.onStore = () => writeFileSync(paths[0], readFileSync(paths[1]));
    expect(await rejection(node.restore(paths[0]))).toMatchObject(saying('CORRUPT_FILE', 'was changed while'));
    expect(node.table('t').size).toBe(0);
  });

  test('is told as truncated at every length, and as damaged at every byte', async () => {
    const path = await dumpOf((node) => node.table('t').set('k', 'value'));
    const whole = readFileSync(path);
    for (let at = 1; at < whole.length; at++) {
      writeFileSync(path, whole.subarray(0, at));
      expect(await rejection(inspectFile(path))).toMatchObject(saying('CORRUPT_FILE', 'is truncated'));
      writeFileSync(path, flip(whole, at));
      expect(await rejection(inspectFile(path))).toMatchObject(saying('CORRUPT_FILE', at < 8 ? 'is not a' : 'altered'));
    }
  });

  test('that is missing, a folder or a pipe is refused at once', async () => {
    const folder = scratchFolder();
    execFileSync('mkfifo', [`${folder}/pipe`]);
    for (const [name, words] of [
      ['none', 'no such file'],
      ['.', 'it is a folder'],
      ['pipe', 'pipe'],
    ]) {
      expect(await rejection(openNode().restore(`${folder}/${name}`))).toMatchObject(saying('FILE_ERROR', words));
      expect(await rejection(inspectFile(`${folder}/${name}`))).toMatchObject(saying('FILE_ERROR', words));
    }
  });
});

test.each([
  ['the path must be', (node) => node.dump()],
  ['the path must be', (node) => node.table('t').restore('')],
  ['the path must be', () => inspectFile(5)],
  ["mode must be one of 'keep', 'overwrite', 'replace'", (node) => node.restore(scratchPath(), { mode: 'merge' })],
  ['unknown option "mode"', (node) => node.dump(scratchPath(), { mode: 'keep' })],
])('a bad argument (%#) rejects with: %s', async (words, call) => {
  expect(await rejection(call(openNode()))).toMatchObject(saying('INVALID_OPTION', words));
});
