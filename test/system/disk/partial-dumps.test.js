import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { inspectFile } from 'tablemesh';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { closedAddress, expectRefusal, fill, run, runJson } from '../../cli/command.js';
import { rejection, saying } from '../../codec/refusals.js';
import { openGate, startNetwork } from '../../support/network.js';
import { eventually, openNode, SECRET, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

const ROWS = 20_000;
const scratchPath = () => join(scratchFolder(), 'all.tmd');

/** A dump of the table `t`, and a check that the file still is what it was, with nothing beside it. */
async function goodDump(rows = ROWS) {
  const path = scratchPath();
  await fill(openNode(), 't', rows).dump(path);
  const bytes = readFileSync(path);
  const expectKept = () =>
    expect([readFileSync(path).equals(bytes), readdirSync(dirname(path))]).toEqual([true, ['all.tmd']]);
  return { path, expectKept };
}

/** What `start` gives, called as the first row of `t` reaches the node. */
function atFirstRow(node, start) {
  return new Promise((resolve) => node.table('t').watch(() => resolve(start()), { key: 0 }));
}

async function openJoining() {
  const node = openNode({ secret: SECRET, listen: '127.0.0.1:0', peers: [await closedAddress()], joinTimeoutMs: 2e6 });
  await eventually(() => node.address.trim());
  node.table('t').set('own', 1);
  return node;
}

describe('a node that reached no peer', () => {
  test('and started alone keeps the last dump', async () => {
    const { path, expectKept } = await goodDump(3);
    const node = await startNode({ peers: [await closedAddress()], joinTimeoutMs: 50 });
    node.table('t').set('own', 1);
    for (const dumper of [node, node.table('t')])
      expect(await rejection(dumper.dump(path))).toMatchObject(saying('NOT_READY', 'allowStale'));
    expectRefusal(await run(node, ['dump', path]), 1, /--allow-stale/);
    expectRefusal(await run(node, ['export', 't', '--output', path]), 1, /--allow-stale/);
    expectKept();
  });

  test('dumps once it has found one, and has its rows', async () => {
    const [seed, gate] = [await startNode(), await openGate()];
    onTestFinished(gate.close);
    fill(seed, 't', ROWS);
    const node = await startNode({ peers: [gate.address], joinTimeoutMs: 50 });
    node.table('t').set('own', 1);
    gate.target = seed.address;
    const path = scratchPath();
    const dumped = await eventually(() => node.dump(path));
    expect(dumped.rows).toBe(ROWS + 1);
  });

  test('and is still joining gives up after a minute, in a restore too', async () => {
    const { path, expectKept } = await goodDump(3);
    const node = await openJoining();
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => vi.useRealTimers());
    const codes = [];
    for (const call of [node.dump(path), node.restore(path)]) call.catch(({ code }) => codes.push(code));
    await vi.advanceTimersByTimeAsync(61_000);
    expect(codes).toEqual(['NOT_READY', 'NOT_READY']);
    expectKept();
  });

  test('gives what it holds only to those who allow that', async () => {
    const { path, expectKept } = await goodDump(3);
    const node = await openJoining();
    expect(await rejection(node.dump(path, { timeoutMs: 20 }))).toMatchObject(saying('NOT_READY', 'allowStale'));
    for (const command of [
      ['dump', path],
      ['export', 't'],
    ])
      expectRefusal(await run(node, [...command, '--timeout', '3s']), 1, /joined.*--allow-stale/);
    expectKept();
    expect((await node.dump(path, { allowStale: true })).rows).toBe(1);
    expect(await runJson(node, ['dump', path, '--allow-stale'])).toMatchObject([{ rows: 1 }]);
    expect(await runJson(node, ['export', 't', '--allow-stale'])).toEqual([{ key: 'own', value: 1 }]);
  });
});

describe('a node that knows of no write', () => {
  test('does not replace a dump that holds rows', async () => {
    const { path, expectKept } = await goodDump(3);
    const member = await startNode();
    for (const node of [member, openNode()])
      expect(await rejection(node.dump(path))).toMatchObject(saying('NOT_READY', /no write.*allowStale/));
    expectRefusal(await run(member, ['dump', path]), 1, /no write.*--allow-stale/);
    member.table('other').set('k', 1);
    expect((await rejection(member.table('t').dump(path))).code).toBe('NOT_READY');
    expectKept();
    expect((await member.table('t').dump(path, { allowStale: true })).rows).toBe(0);
  });

  test('writes a new file, and replaces an empty dump', async () => {
    const [node, path] = [await startNode(), scratchPath()];
    expect([await node.dump(path), await node.dump(path), ...(await runJson(node, ['dump', path]))]).toMatchObject(
      Array(3).fill({ rows: 0 }),
    );
  });

  test.each([
    ['deleted', (node) => node.table('t').delete('k')],
    ['cleared', (node) => node.table('t').clear()],
    ['dropped', (node) => node.drop('t')],
  ])('is not one whose rows were all %s', async (_, remove) => {
    const { path } = await goodDump(3);
    const first = await startNode();
    first.table('t').set('k', 1);
    await remove(first);
    expect((await (await startNode({ peers: [first.address] })).dump(path)).rows).toBe(0);
  });
});

test('a dump holds the writes that are on their way from a peer', async () => {
  const { nodes, slow } = await startNetwork(2);
  nodes[0].table('t').set('own', 1);
  slow(20, nodes[0]);
  nodes[1].table('t').set('far', 1);
  expect((await nodes[0].dump(scratchPath())).rows).toBe(2);
});

describe('a dump waits for a restore', () => {
  test('that has only just been called', async () => {
    const { path } = await goodDump();
    const node = openNode();
    node.table('t').set('own', 1);
    expect(await Promise.all([node.restore(path), node.dump(path)])).toMatchObject([{}, { rows: ROWS + 1 }]);
  });

  describe.each([
    ['the library', (node, path) => node.restore(path)],
    ['the command line', (node, path) => runJson(node, ['restore', path])],
  ])('of %s', (_, restore) => {
    test.each([
      ['its own node', 0],
      ['another node', 1],
    ])('on %s', async (_, at) => {
      const { path } = await goodDump();
      const nodes = await startCluster(2);
      const dumped = atFirstRow(nodes[at], () => Promise.all([nodes[at].dump(path), nodes[at].table('t').dump(path)]));
      await restore(nodes[0], path);
      expect([...(await dumped), await inspectFile(path)]).toMatchObject(Array(3).fill({ rows: ROWS }));
    });
  });

  test('but not for that of another table', async () => {
    const { path } = await goodDump();
    const [a, b] = await startCluster(2);
    const other = b.table('other').set('k', 1);
    const controller = new AbortController();
    atFirstRow(a, () => controller.abort());
    await rejection(a.restore(path, { signal: controller.signal }));
    expect((await other.dump(scratchPath())).rows).toBe(1);
  });
});

describe('after a restore that was cut short', () => {
  test.each([
    ['an abort', (_, controller) => controller.abort()],
    ['the end of its node', (node) => void node.close()],
  ])('by %s, no node dumps the part until it has been run again', async (_, cut) => {
    const { path, expectKept } = await goodDump();
    const [a, b] = await startCluster(2);
    const controller = new AbortController();
    const waiting = atFirstRow(b, () => rejection(b.dump(path)));
    atFirstRow(a, () => cut(a, controller));
    await rejection(a.restore(path, { signal: controller.signal }));
    expect(await waiting).toMatchObject(saying('NOT_READY', /"t" was cut short.*allowStale/));
    expectRefusal(await run(b, ['dump', path]), 1, /cut short.*--allow-stale/);
    expectRefusal(await run(b, ['export', 't']), 1, /cut short.*--allow-stale/);
    expectKept();
    await b.restore(path);
    expect((await b.dump(path)).rows).toBe(ROWS);
  });

  test('clearing the table ends the doubt', async () => {
    const { path } = await goodDump();
    const node = openNode();
    const controller = new AbortController();
    atFirstRow(node, () => controller.abort());
    await rejection(node.restore(path, { signal: controller.signal }));
    expect((await rejection(node.dump(path))).code).toBe('NOT_READY');
    node.table('t').clear();
    expect((await node.dump(path)).rows).toBe(0);
  });
});

test('export --output writes what export prints, and an export that fails leaves the last one', async () => {
  const path = scratchPath();
  const node = await startNode();
  fill(node, 't', 3000);
  expect(await run(node, ['export', 't', '--output', path])).toEqual({ code: 0, stdout: '', stderr: '' });
  expectRefusal(await run(node, ['export', 'missing', '--output', path]), 1, /no table "missing"/);
  expect(readFileSync(path, 'utf8')).toBe((await run(node, ['export', 't'])).stdout);
  expect(readdirSync(dirname(path))).toEqual(['all.tmd']);
});
