import { fork } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { Keyv } from 'keyv';
import { KeyvStore } from 'tablemesh/keyv';
import { createDriver } from 'tablemesh/unstorage';
import { describe, expect, onTestFinished, test } from 'vitest';
import { settled } from '../support/cache-nodes.js';
import { hostOf } from '../support/inside.js';
import { openGate } from '../support/network.js';
import { eventually, openNode, SECRET, scratchFolder, startCluster, startNode } from '../support/nodes.js';

const coded = (code) => expect.objectContaining({ name: 'TablemeshError', code });
const keyvOn = (node) => new Keyv({ store: new KeyvStore({ node }), throwOnErrors: true });
const driverOn = (node) => createDriver({ node });
const ROUNDS = Array.from({ length: 20 }, (_, round) => round);

describe('what was awaited on one node is found on another', () => {
  test('Keyv', async () => {
    const [a, b] = (await startCluster(2)).map(keyvOn);
    for (const value of ROUNDS) {
      await a.set('x', value);
      expect(await b.get('x')).toBe(value);
      await a.delete('x');
      expect(await b.has('x')).toBe(false);
      await a.setMany(['x', 'y', 'z'].map((key) => ({ key, value })));
      expect(await b.getMany(['x', 'y', 'z'])).toEqual([value, value, value]);
      await a.deleteMany(['x', 'y']);
      expect(await b.hasMany(['x', 'y', 'z'])).toEqual([false, false, true]);
      await a.clear();
      expect(await b.has('z')).toBe(false);
    }
  });

  test('unstorage', async () => {
    const [a, b] = (await startCluster(2)).map(driverOn);
    for (const value of ROUNDS) {
      await a.setItem('x', value);
      expect(await b.getItem('x')).toBe(value);
      await a.removeItem('x');
      expect(await b.hasItem('x')).toBe(false);
      await Promise.all(['x', 'y'].map((key) => a.setItem(key, value)));
      expect(await b.getKeys()).toEqual(['x', 'y']);
      await a.clear();
      expect(await b.getKeys()).toEqual([]);
    }
  });

  test('a fetch that loaded', async () => {
    const [a, ...others] = (await startCluster(3)).map((node) => node.cache('reports'));
    for (const key of ROUNDS) {
      await a.fetch(key, () => 'made by a');
      expect(others.map((cache) => cache.get(key))).toEqual(['made by a', 'made by a']);
    }
  });
});

test.each([
  ['still linked', { downAfterMs: 60_000 }, 2],
  ['taken for offline', { heartbeatMs: 200, downAfterMs: 1500 }, 1],
])('a process that wakes from a stall, %s, answers with what was written meanwhile', async (_, timing, online) => {
  const nodes = await startCluster(2, timing);
  const [node] = nodes;
  const writeAll = (value) => {
    node.cache('reports').set('x', value);
    return Promise.all([new KeyvStore({ node }).set('x', value), driverOn(node).setItem('x', value)]);
  };
  await writeAll('old');
  const folder = scratchFolder();
  const options = { secret: SECRET, listen: '127.0.0.1:0', peers: nodes.map(({ address }) => address), ...timing };
  const child = fork(new URL('stalled-reader.js', import.meta.url), [JSON.stringify(options), folder], {
    execArgv: [],
  });
  onTestFinished(() => child.kill('SIGKILL'));
  expect((await once(child, 'message'))[0]).toEqual(['old', 'old', 'old']);

  child.send('block');
  await eventually(() => expect(existsSync(`${folder}/blocked`)).toBe(true));
  await eventually(() => expect(hostOf(node).peers.count()).toBe(online));
  await writeAll('new');
  writeFileSync(`${folder}/wake`, '');
  expect((await once(child, 'message'))[0]).toEqual(['new', 'new', 'new']);
});

test('a fetch waits for a node that is still joining, within its timeoutMs and its signal', async () => {
  const first = await startNode();
  first.cache('reports').set('daily', 'made by the first');
  const gate = Object.assign(await openGate(), { target: first.address, isShut: true });
  onTestFinished(gate.close);
  const joining = openNode({ secret: SECRET, listen: '127.0.0.1:0', peers: [gate.address], joinTimeoutMs: 50_000 });
  const fetch = (options) => joining.cache('reports').fetch('daily', () => 'made again', options);
  const patient = fetch();
  await expect(fetch({ timeoutMs: 20 })).rejects.toEqual(coded('TIMEOUT'));
  await expect(fetch({ signal: AbortSignal.timeout(1) })).rejects.toEqual(coded('ABORTED'));
  gate.open();
  expect(await patient).toBe('made by the first');
});

test('10,000 later rows evict no item of unstorage, on any node', async () => {
  const nodes = await startCluster(2);
  const driver = driverOn(nodes[0]);
  await Promise.all(Array.from({ length: 10_050 }, (_, item) => driver.setItem(`item ${item}`, 'kept')));
  await settled(...nodes);
  expect(nodes.map((node) => node.tables()[0].size)).toEqual([10_050, 10_050]);
});
