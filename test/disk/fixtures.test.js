import { readdirSync, readFileSync } from 'node:fs';
import { inspectFile } from 'tablemesh';
import { SessionStore } from 'tablemesh/koa-session';
import { expect, test } from 'vitest';
import { VALUES } from '../codec/samples.js';
import { openNode, recordingLogger, startCluster } from '../support/nodes.js';
import { changesOf } from './changes.js';
import { EVERY_TABLE, readEveryTable } from './every-table.js';
import { buildFile, parseFile } from './files.js';
import { copyDataDir, FORMAT_1 } from './format-1.js';

const DUMP = `${FORMAT_1}/all.dump`;

test('a dataDir of format 1 opens with every table and value, and no warning', async () => {
  const logger = recordingLogger();
  const node = openNode({ ...copyDataDir(), logger });
  await node.ready();
  expect(await readEveryTable(node)).toStrictEqual(EVERY_TABLE);
  expect(logger.lines.filter(({ level }) => level === 'warn' || level === 'error')).toEqual([]);
});

test('a dump of format 1 restores every table and value', async () => {
  const node = openNode();
  const { rows, version, tables } = await inspectFile(DUMP);
  expect(version).toBe(1);
  expect(new Set(tables.map(({ type }) => type))).toEqual(
    new Set(['table', 'cache', 'counters', 'sessions', 'documents']),
  );
  expect(await node.restore(DUMP)).toEqual({
    restored: rows,
    skipped: 0,
    expired: 0,
    deleted: 0,
    leftOut: [],
    tables: tables.map(({ name, type, rows }) => changesOf(name, { type, added: rows })),
  });
  expect(await readEveryTable(node)).toStrictEqual(EVERY_TABLE);
});

test.each(['keep', 'overwrite', 'replace'])(
  'restoring it in mode %s on two nodes at once, then again, equals restoring it once',
  async (mode) => {
    const nodes = await startCluster(2);
    await Promise.all(nodes.map((node) => node.restore(DUMP, { mode })));
    await nodes[0].restore(DUMP, { mode });
    await Promise.all(nodes.map((node) => node.flush()));
    for (const node of nodes) expect(await readEveryTable(node)).toStrictEqual(EVERY_TABLE);
  },
);

test.each(['keep', 'overwrite', 'replace'])(
  'restoring it in mode %s over the rows that it was made of changes none',
  async (mode) => {
    const node = openNode(copyDataDir());
    await node.restore(DUMP, { mode });
    expect(await readEveryTable(node)).toStrictEqual(EVERY_TABLE);
  },
);

test('restoring it does not undo a logout', async () => {
  const node = openNode(copyDataDir());
  const sessions = new SessionStore({ node });
  await sessions.destroy('first');
  expect((await node.restore(DUMP, { mode: 'overwrite', tables: ['tablemesh:sessions'] })).skipped).toBe(1);
  expect(await sessions.get('first')).toBeUndefined();
});

test('the snapshot alone restores the rows as of its compaction', async () => {
  const node = openNode();
  expect((await inspectFile(`${FORMAT_1}/data/snapshot-00000002`)).kind).toBe('snapshot');
  await node.restore(`${FORMAT_1}/data/snapshot-00000002`);
  expect(await readEveryTable(node)).toMatchObject({
    pages: ['page first', undefined],
    hits: { total: 5, first: 2 },
    sessions: [{ user: 'first' }, undefined, undefined],
    note: 'first;',
  });
  expect(node.table('values').size).toBe(VALUES.length);
  expect(node.tables().map(({ name }) => name)).not.toContain('dropped first');
});

test('the files are laid out as docs/formats.md says', () => {
  expect(readdirSync(`${FORMAT_1}/data`)).toEqual(['log-00000002', 'snapshot-00000002']);
  for (const [kind, name] of ['all.dump', 'data/snapshot-00000002', 'data/log-00000002'].entries()) {
    const bytes = readFileSync(`${FORMAT_1}/${name}`);
    expect(buildFile({ ...parseFile(bytes), version: 1, kind })).toEqual(bytes);
  }
});
