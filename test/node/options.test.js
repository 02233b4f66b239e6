import { inspect } from 'node:util';
import { createNode } from 'tablemesh';
import { afterEach, expect, test, vi } from 'vitest';
import { refusal, rejection, saying } from '../codec/refusals.js';
import { ROOT } from '../package/manifest.js';
import { run } from '../package/run.js';
import { linked, openNode, SECRET, scratchFolder, startNode } from '../support/nodes.js';

afterEach(() => vi.unstubAllEnvs());

const durations = ['heartbeatMs', 'downAfterMs', 'joinTimeoutMs', 'fsyncMs', 'tombstoneMs'];

test.each([
  ['name', ''],
  ['name', 5],
  ['cluster', 'x'.repeat(256)],
  ['secret', []],
  ['secret', [SECRET, 'short']],
  ['listen', 4370],
  ['listen', '127.0.0.1'],
  ['listen', '127.0.0.1:65536'],
  ['advertise', '127.0.0.1:0'],
  ['peers', '127.0.0.1:4370'],
  ['peers', ['ws://127.0.0.1:4370']],
  ['transport', 'nats'],
  ['expectedNodes', 1.5],
  ['dataDir', true],
  ['maxTombstones', 0],
  ['logger', { info() {} }],
  ...durations.flatMap((name) => [0, '1000', Infinity].map((value) => [name, value])),
])('%s: %o is refused at once, by name', (name, value) => {
  expect(refusal(() => createNode({ [name]: value }))).toMatchObject(saying('INVALID_OPTION', `${name} must be`));
});

test.each([
  [{ peer: [] }, 'unknown option "peer"'],
  ['127.0.0.1:4370', 'the options must be an object'],
  [null, 'the options must be an object'],
  [{ heartbeatMs: 1000, downAfterMs: 1500 }, 'at least twice heartbeatMs'],
  [{ advertise: '127.0.0.1:4370' }, 'advertise needs listen'],
])('createNode(%j) says: %s', (options, words) => {
  expect(refusal(() => createNode(options))).toMatchObject(saying('INVALID_OPTION', words));
});

test('an option that is undefined counts as left out', () => {
  expect(openNode({ cluster: undefined, listen: undefined, dataDir: undefined })).toMatchObject({
    cluster: 'default',
    address: undefined,
  });
});

test('neither a refusal nor a printed node shows the secret', () => {
  expect(inspect(refusal(() => createNode({ secret: 'too-short' })))).not.toContain('too-short');
  expect(inspect(openNode({ secret: SECRET }), { depth: 10 })).not.toContain(SECRET);
});

test('the environment fills in what the code leaves out', async () => {
  const a = await startNode({ cluster: 'shop' });
  const variables = {
    NAME: 'from-env',
    CLUSTER: 'shop',
    SECRET,
    PEERS: `${a.address}, ${a.address}`,
    EXPECTED_NODES: '3',
    DATA_DIR: scratchFolder(),
    LISTEN: '',
  };
  for (const [name, text] of Object.entries(variables)) vi.stubEnv(`TABLEMESH_${name}`, text);
  const b = openNode({ name: 'from-code' });
  await linked(a, b);
  expect(b).toMatchObject({ name: 'from-code', cluster: 'shop', expectedNodes: 3 });
  expect(await b.flush({ disk: true, acks: 'majority' })).toEqual({ copies: 2 });
});

test.each([
  ['TABLEMESH_EXPECTED_NODES', 'three'],
  ['TABLEMESH_PEERS', '127.0.0.1'],
  ['TABLEMESH_SECRET', 'short'],
])('a bad %s is refused by its own name', (variable, text) => {
  vi.stubEnv(variable, text);
  expect(refusal(createNode)).toMatchObject(saying('INVALID_OPTION', variable));
});

test.each([
  ['ready', { timeout: 5 }, 'unknown option "timeout"'],
  ['catchUp', { timeoutMs: -1 }, 'timeoutMs must be'],
  ['close', { signal: {} }, 'signal must be'],
  ['flush', { acks: 0 }, 'acks must be'],
  ['flush', { disk: true }, 'needs the dataDir option'],
])('%s(%j) rejects, and the node goes on', async (call, options, words) => {
  const node = openNode();
  expect(await rejection(node[call](options))).toMatchObject(saying('INVALID_OPTION', words));
  expect(node.health().status).toBe('ok');
});

test('a local store holds no process open, and with a dataDir has its last writes at the next run', async () => {
  const script = `
    const table = require('tablemesh').createNode({ dataDir: process.argv[1] }).table('t', { ttlMs: 3_600_000 });
    console.log(table.update('runs', (runs = 0) => runs + 1));`;
  const dataDir = scratchFolder();
  for (const runs of ['1\n', '2\n']) expect(await run(ROOT, process.execPath, '--eval', script, dataDir)).toBe(runs);
});
