import { cpSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { SessionStore } from 'tablemesh/express-session';
import { describe, expect, test } from 'vitest';
import { refusal, rejection, saying } from '../codec/refusals.js';
import { engineOf } from '../support/inside.js';
import { eventually, openNode, recordingLogger, scratchFolder, startNode } from '../support/nodes.js';
import { pass, stopClock } from '../tables/clock.js';
import { buildFile, compactAfter, contentsOf, flip, intercept, parseFile, rewrite } from './files.js';

const LOG = 'log-00000001';

async function run(dataDir, work, options) {
  const node = openNode({ dataDir, ...options });
  await node.ready();
  const result = await work(node.table('t'), node);
  await node.close();
  return result;
}

const keysIn = (dataDir, options) => run(dataDir, (table) => [...table.keys()], options);

/** A folder whose log has a block for each of the keys 1, 2 and 3. */
async function threeBlocks() {
  const dataDir = scratchFolder();
  await run(dataDir, async (table, node) => {
    for (const key of [1, 2, 3]) {
      table.set(key, 'value');
      await node.flush({ disk: true });
    }
  });
  return dataDir;
}

/** Writes enough to start a compaction, and waits for it to end. */
async function compact(node, dataDir) {
  const snapshots = () => readdirSync(dataDir).filter((name) => /^snapshot-\d+$/.test(name));
  const [before] = snapshots();
  node.table('filler').set('k', 'x'.repeat(20_000)).delete('k');
  await eventually(() => expect(snapshots().map((name) => name === before)).toEqual([false]));
}

test('a logged row stands, though a later write that was logged before it has expired', async () => {
  // As at a load, it has yet to hear that no member is away.
  const node = openNode({ listen: '127.0.0.1:0' });
  node.table('t').set('k', 'held');
  const { replica } = engineOf(node);
  const store = replica.find('table', 't');
  const [held] = store.entriesAt(store.slotOf('k'));
  const at = (stamp, deadline) => ({ ...held, key: 'logged', stamp, rankStamp: stamp, deadline });
  replica.load((sink) => {
    sink.entry(store.head, at(held.stamp + 2, 1));
    sink.entry(store.head, at(held.stamp + 1, 0));
  });
  await node.ready();
  expect(node.table('t').get('logged')).toBe('held');
});

describe.each([
  ['the log', false],
  ['a snapshot', true],
])('from %s, a restart', (_, compacts) => {
  async function writeAndStop(write) {
    const dataDir = scratchFolder();
    compactAfter(10_000);
    await run(dataDir, async (table, node) => {
      await write(table, node);
      if (compacts) await compact(node, dataDir);
    });
    return dataDir;
  }

  test('keeps writes, deletes, clear and drop', async () => {
    const dataDir = await writeAndStop(async (table, node) => {
      table.set('cleared', 1).clear();
      table.set('kept', 1).set('kept', 2).set('deleted', 3).delete('deleted');
      node.table('dropped').set('k', 1);
      await node.drop('dropped');
    });
    const node = openNode({ dataDir });
    expect([...node.table('t')]).toEqual([['kept', 2]]);
    expect(node.tables().map(({ name }) => name)).not.toContain('dropped');
  });

  test('keeps each deadline, and does not bring back what an expired row replaced', async () => {
    const now = stopClock();
    const dataDir = await writeAndStop((table) => {
      table.set('expired', 'for good').set('expired', 'briefly', { ttlMs: 5000 });
      table.set('touched', 1, { ttlMs: 5000 }).touch('touched', 90_000);
    });
    pass(60_000);
    const table = openNode({ dataDir }).table('t');
    expect([[...table.keys()], table.expiresAt('touched')]).toEqual([['touched'], now + 90_000]);
  });

  test('with the clock set back gives a local store back a row that the last run found expired', async () => {
    stopClock();
    const dataDir = await writeAndStop((table) => table.set('k', 1, { ttlMs: 5000 }));
    pass(365 * 86_400_000);
    expect(await keysIn(dataDir)).toEqual([]);
    pass(-365 * 86_400_000);
    expect(await keysIn(dataDir)).toEqual(['k']);
  });

  test('with the clock set back revives no such row on a member that was ready, past a delete of all that match', async () => {
    stopClock();
    const dataDir = await writeAndStop((table) => table.set('k', { user: 'ann' }, { ttlMs: 5000 }));
    pass(365 * 86_400_000);
    await run(dataDir, (table) => table.matchDelete({ user: 'ann' }), { listen: '127.0.0.1:0' });
    pass(-365 * 86_400_000);
    expect(await keysIn(dataDir)).toEqual([]);
  });

  test('with the clock set right before a member is ready alone keeps its rows, old and new', async () => {
    stopClock();
    const dataDir = await writeAndStop((table) => table.set('old', 1, { ttlMs: 60_000 }));
    pass(3_600_000);
    const node = openNode({ dataDir, listen: '127.0.0.1:0' });
    pass(-3_600_000);
    node.table('t').set('new', 1, { ttlMs: 30_000 });
    await node.ready();
    expect([...node.table('t').keys()].sort()).toEqual(['new', 'old']);
    await node.close();
    expect((await keysIn(dataDir)).sort()).toEqual(['new', 'old']);
  });

  test('with the clock set back revives no session past a destroyWhere that took it for expired', async () => {
    const call = (store, name, ...given) => promisify(store[name]).call(store, ...given);
    stopClock();
    const dataDir = await writeAndStop((_, node) =>
      call(new SessionStore({ node }), 'set', 'id', { cookie: { originalMaxAge: 5000 }, user: 'ann' }),
    );
    const held = () => run(dataDir, (_, node) => call(new SessionStore({ node }), 'length'));
    expect(await held()).toBe(1);
    pass(365 * 86_400_000);
    await run(dataDir, (_, node) => new SessionStore({ node }).destroyWhere({ user: 'ann' }));
    pass(-365 * 86_400_000);
    expect(await held()).toBe(0);
  });

  test('with the clock set back revives no such row once a peer has taken it for expired too', async () => {
    stopClock();
    const dataDir = await writeAndStop((table, node) => {
      table.set('k', 1, { ttlMs: 5000 }).set('lasting', 1);
      node.cache('c').set('k', 1, { ttlMs: 5000 });
    });
    pass(365 * 86_400_000);
    const peer = await startNode();
    const member = await startNode({ dataDir, peers: [peer.address] });
    for (const node of [peer, member]) await node.close();
    pass(-365 * 86_400_000);
    expect(await run(dataDir, (table, node) => [[...table.keys()], node.cache('c').size])).toEqual([['lasting'], 0]);
  });

  test('tells no watcher of the rows that expired meanwhile, and evicts no live row for them', async () => {
    stopClock();
    const dataDir = await writeAndStop((table, node) => {
      table.set('k', 1, { ttlMs: 5000 });
      node.cache('c', { max: 2 }).set('live', 1).set('brief', 2, { ttlMs: 5000 });
    });
    pass(60_000);
    const node = openNode({ dataDir, listen: '127.0.0.1:0' });
    const [table, heard] = [node.table('t'), []];
    table.watch(({ type, key }) => heard.push([type, key]));
    expect([...node.cache('c', { max: 2 }).set('new', 3).keys()].sort()).toEqual(['live', 'new']);
    table.set('own', 1, { ttlMs: 5000 });
    pass(60_000);
    await eventually(() => expect(heard).toContainEqual(['expire', 'own']));
    expect(heard.filter(([, key]) => key === 'k')).toEqual([]);
  });

  test('with the clock set back still lets a new write win', async () => {
    stopClock();
    const dataDir = await writeAndStop((table) => table.set('k', 'old'));
    pass(-86_400_000);
    await run(dataDir, (table) => table.set('k', 'new'));
    expect(await run(dataDir, (table) => table.get('k'))).toBe('new');
  });
});

test.each([
  ['aged out', { tombstoneMs: 1 }, () => {}],
  ['gave way to a row that expired', {}, (table) => table.set('k', 'brief', { ttlMs: 100 })],
])('a restart keeps a row that arrived after a later tombstone %s', async (_, options, next) => {
  const dataDir = scratchFolder();
  const apart = await startNode();
  apart.table('t').set('k', 'unsynced');
  const node = await startNode({ dataDir, ...options });
  node.table('t').set('k', 'own').delete('k');
  next(node.table('t'));
  await eventually(() => expect(node.stats().tables).toMatchObject([{ bytes: 0, tombstones: 0 }]));
  await startNode({ peers: [apart.address, node.address] });
  await eventually(() => expect(node.table('t').get('k')).toBe('unsynced'));
  await node.close();

  expect(await keysIn(dataDir)).toEqual(['k']);
});

test('a restart at the cap keeps just the tombstones that the node held', async () => {
  const dataDir = scratchFolder();
  const options = { maxTombstones: 2, tombstoneMs: 600_000 };
  const held = (node) => [1, 2, 3, 4].filter((key) => engineOf(node).replica.find('table', 't').entriesOf(key)[0]);
  compactAfter(10_000);
  const before = await run(
    dataDir,
    async (table, node) => {
      // The snapshot has them in the order of their rows, which is not that of their age.
      table.set(1, 1).set(2, 2).delete(2);
      await node.flush({ disk: true });
      table.delete(1);
      await compact(node, dataDir);
      table.set(3, 3).delete(3);
      return held(node);
    },
    options,
  );
  expect([before, held(openNode({ dataDir, ...options }))]).toEqual([
    [1, 3],
    [1, 3],
  ]);
});

test('a restart under a lower cap sheds the tombstones past it', async () => {
  const dataDir = scratchFolder();
  await run(dataDir, (table) => {
    for (let key = 0; key < 5000; key++) table.set(key, 1).delete(key);
  });
  const node = openNode({ dataDir, maxTombstones: 10 });
  await eventually(() => expect(node.stats().tables).toMatchObject([{ tombstones: 10 }]));
});

test('the folder is made with mode 0700, and its files with 0600', async () => {
  const dataDir = join(scratchFolder(), 'new', 'data');
  compactAfter(10_000);
  await compact(openNode({ dataDir }), dataDir);
  const modes = ['.', ...readdirSync(dataDir)].map((name) => statSync(join(dataDir, name)).mode & 0o777);
  expect(modes).toEqual([0o700, 0o600, 0o600, 0o600, 0o600]);
});

test('compaction keeps the folder near the size of the live rows, and loses no write made meanwhile', async () => {
  const dataDir = scratchFolder();
  compactAfter(10_000);
  const expected = await run(dataDir, async (table, node) => {
    for (let round = 0; round < 100; round++) {
      for (let key = round % 3; key < 300; key += 3) table.set(key, `${round}`.padEnd(500));
      table.delete(round);
      await node.flush({ disk: true });
    }
    return new Map(table);
  });
  const writtenBytes = 100 * 100 * 500;
  expect(readdirSync(dataDir).reduce((sum, name) => sum + statSync(join(dataDir, name)).size, 0)).toBeLessThan(
    writtenBytes / 3,
  );
  expect(await run(dataDir, (table) => new Map(table))).toEqual(expected);
});

describe('fsync', () => {
  test('a flush to disk waits for a sync that began after its writes, and flushes share one', async () => {
    const held = [];
    intercept('sync', (sync, [done]) => held.push(() => sync(done)));
    const node = openNode({ dataDir: scratchFolder(), fsyncMs: 600_000 });
    const flushed = [];
    const [first, ...later] = [1, 2, 3].map((key) => {
      node.table('t').set(key, 1);
      return node.flush({ disk: true }).then(() => flushed.push(key));
    });
    await node.flush();
    expect(flushed).toEqual([]);
    held[0]();
    await first;
    await eventually(() => expect(held).toHaveLength(2));
    expect(flushed).toEqual([1]);
    held[1]();
    await Promise.all(later);
    expect(held).toHaveLength(2);
  });

  test('a write that nobody flushes is synced after fsyncMs', async () => {
    const synced = [];
    intercept('sync', (sync, [done], path) => sync(done) ?? synced.push(readFileSync(path, 'latin1')));
    openNode({ dataDir: scratchFolder(), fsyncMs: 20 }).table('t').set('k', 'unflushed');
    await eventually(() => expect(synced.at(-1)).toContain('unflushed'));
  });

  test('a sync that fails fails the flush, and the next flush writes the rows afresh', async () => {
    let failures = 1;
    intercept('sync', (sync, [done]) => sync(() => done(failures-- > 0 ? new Error('EIO: i/o error') : undefined)));
    const dataDir = scratchFolder();
    await run(dataDir, async (table, node) => {
      table.set('k', 1);
      expect(await rejection(node.flush({ disk: true }))).toMatchObject(saying('FILE_ERROR', 'EIO'));
      await node.flush({ disk: true });
    });
    expect(readdirSync(dataDir)).toEqual(['log-00000002', 'newest-00000002', 'snapshot-00000002']);
    expect(await keysIn(dataDir)).toEqual(['k']);
  });
});

describe('a torn last record', () => {
  test('is dropped with a warning wherever it was cut, and the log goes on', async () => {
    const dataDir = await threeBlocks();
    const whole = readFileSync(join(dataDir, LOG));
    for (let lost = 1; lost < 12 + parseFile(whole).blocks.at(-1).length; lost += 5) {
      const logger = recordingLogger();
      writeFileSync(join(dataDir, LOG), whole.subarray(0, -lost));
      await run(dataDir, (table) => table.set(4, 'value'), { logger });
      expect(await keysIn(dataDir, { logger })).toEqual([1, 2, 4]);
      expect(logger.lines).toMatchObject([
        { level: 'warn', message: expect.stringContaining('torn'), file: join(dataDir, LOG) },
      ]);
    }
  });

  test.each([
    ['zeros after the end', (bytes) => Buffer.concat([bytes, Buffer.alloc(4096)]), [1, 2, 3]],
    ['a last block of full length that never got its bytes', (bytes) => bytes.fill(0, bytes.length - 20), [1, 2]],
  ])('may be %s', async (_, tear, keys) => {
    const dataDir = await threeBlocks();
    rewrite(join(dataDir, LOG), tear);
    expect(await keysIn(dataDir)).toEqual(keys);
  });

  test('may hold a value that is itself a log', async () => {
    const dataDir = await threeBlocks();
    const log = readFileSync(join(dataDir, LOG));
    await run(dataDir, (table) => table.set(4, log));
    rewrite(join(dataDir, LOG), (bytes) => bytes.fill(0, log.length, log.length + 12));
    expect(await keysIn(dataDir)).toEqual([1, 2, 3]);
  });
});

describe('a node refuses to start, and deletes nothing,', () => {
  async function expectRefused(dataDir, expected, options) {
    const before = contentsOf(dataDir);
    const node = openNode({ dataDir, ...options });
    const error = await rejection(node.ready());
    expect(error).toMatchObject(expected);
    expect(refusal(() => node.table('t').size)).toMatchObject(saying('CLOSED', error.message));
    expect(node.health().status).toBe('down');
    await node.close();
    expect(contentsOf(dataDir)).toEqual(before);
    return error;
  }

  async function withSnapshot() {
    const dataDir = await threeBlocks();
    compactAfter(10_000);
    await run(dataDir, (_, node) => compact(node, dataDir));
    return dataDir;
  }

  test('if any byte of the log before its last record is damaged', async () => {
    const dataDir = await threeBlocks();
    const path = join(dataDir, LOG);
    const whole = readFileSync(path);
    for (let at = 0; at < whole.length - 12 - parseFile(whole).blocks.at(-1).length; at++) {
      writeFileSync(path, flip(whole, at));
      const { message } = await expectRefused(dataDir, saying('CORRUPT_FILE', path));
      expect(message).toContain(`Move ${dataDir} aside`);
    }
  });

  test.each([
    ['snapshot-00000002', 'has been altered', (path) => rewrite(path, (bytes) => flip(bytes, 80))],
    ['snapshot-00000002', 'is truncated', (path) => rewrite(path, (bytes) => bytes.subarray(0, -12))],
    ['snapshot-00000002', 'is missing', rmSync],
    ['log-00000002', 'is missing', rmSync],
    ['log-00000002', 'is empty', (path) => writeFileSync(path, '')],
    ['log-00000002', 'is not a tablemesh log', (path) => writeFileSync(path, 'GET /index.html 200\n')],
  ])('if %s %s', async (name, words, damage) => {
    const dataDir = await withSnapshot();
    damage(join(dataDir, name));
    await expectRefused(dataDir, saying('CORRUPT_FILE', `${join(dataDir, name)} ${words}`));
  });

  test('if a log that is not the last is torn', async () => {
    const dataDir = await threeBlocks();
    const file = parseFile(readFileSync(join(dataDir, LOG)));
    writeFileSync(join(dataDir, 'log-00000002'), buildFile({ ...file, blocks: file.blocks.slice(0, 1) }));
    rewrite(join(dataDir, LOG), (bytes) => bytes.subarray(0, -1));
    await expectRefused(dataDir, saying('CORRUPT_FILE', `${LOG} is truncated`));
  });

  test('if the older log of a compaction that never ended is cut at the end of any block', async () => {
    const [live, dataDir] = [await threeBlocks(), scratchFolder()];
    compactAfter(10_000);
    intercept('sync', (sync, [done], path) => path.includes('snapshot') || sync(done));
    const node = openNode({ dataDir: live });
    node.table('t').set(4, 'x'.repeat(20_000));
    await eventually(() => expect(readdirSync(live)).toContain('log-00000002'));
    node.table('t').set(5, 'value');
    await node.flush({ disk: true });
    cpSync(live, dataDir, { recursive: true, filter: (path) => !path.includes('lock-') });

    const path = join(dataDir, LOG);
    const file = parseFile(readFileSync(path));
    for (let kept = 1; kept < file.blocks.length; kept++) {
      writeFileSync(path, buildFile({ ...file, blocks: file.blocks.slice(0, kept) }));
      await expectRefused(dataDir, saying('CORRUPT_FILE', `${LOG} is truncated`));
    }
    writeFileSync(path, buildFile(file));
    expect(await keysIn(dataDir)).toEqual([1, 2, 3, 4, 5]);
  });

  test('if a newer release wrote the folder', async () => {
    const dataDir = await threeBlocks();
    rewrite(join(dataDir, LOG), (bytes) => buildFile({ ...parseFile(bytes), version: 2 }));
    await expectRefused(dataDir, saying('UNSUPPORTED_VERSION', 'Upgrade'));
  });

  test("if the folder is another cluster's", async () => {
    const dataDir = await withSnapshot();
    await expectRefused(dataDir, saying('WRONG_CLUSTER', 'cluster "default", not "shop"'), { cluster: 'shop' });
    expect(await keysIn(dataDir)).toEqual([1, 2, 3]);
  });
});

test('a dataDir that is a file is refused', async () => {
  const dataDir = join(scratchFolder(), 'file');
  writeFileSync(dataDir, 'text');
  expect(await rejection(openNode({ dataDir }).ready())).toMatchObject(
    saying('FILE_ERROR', `${dataDir}: a file is in the way`),
  );
  expect(readFileSync(dataDir, 'utf8')).toBe('text');
});

test('a start removes the drafts of a crash, and leaves files that are not its own', async () => {
  const dataDir = await threeBlocks();
  for (const name of ['snapshot-00000002.tmp', 'log-00000002.tmp', 'notes.txt', `${LOG}.bak`])
    writeFileSync(join(dataDir, name), 'x');
  expect(await keysIn(dataDir)).toEqual([1, 2, 3]);
  expect(readdirSync(dataDir)).toEqual([LOG, `${LOG}.bak`, 'newest-00000001', 'notes.txt']);
});

test('a damaged log that is cut at the byte which the error names gives the writes before it', async () => {
  const dataDir = await threeBlocks();
  const path = join(dataDir, LOG);
  const bytes = readFileSync(path);
  bytes[bytes.indexOf('value', bytes.indexOf('value') + 1)] ^= 1;
  writeFileSync(path, bytes);
  const refused = openNode({ dataDir });
  const { message } = await refused.ready().catch((error) => error);
  await refused.close();
  writeFileSync(path, bytes.subarray(0, Number(/at byte (\d+)/.exec(message)[1])));
  expect(await keysIn(dataDir)).toEqual([1]);
});
