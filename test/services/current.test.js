import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Beacon } from 'tablemesh/beacon';
import { createCacheHandler, createUseCacheHandler } from 'tablemesh/next';
import { Services } from 'tablemesh/services';
import { expect, test } from 'vitest';
import { eventually, SECRET, scratchFolder, startCluster } from '../support/nodes.js';
import { startProcess } from './processes.js';

/** Asks everything once, stands still until a file appears, and asks again in the turn in which it wakes. */
const STALLING = `
  import { existsSync, writeSync } from 'node:fs';
  import { createNode } from 'tablemesh';
  import { Beacon } from 'tablemesh/beacon';
  import { createCacheHandler, createUseCacheHandler } from 'tablemesh/next';
  import { Services } from 'tablemesh/services';
  const { options, flag } = JSON.parse(process.argv[1]);
  const node = createNode(options);
  const [services, beacon] = [new Services(node), new Beacon(node)];
  const pages = new (createCacheHandler({ node: () => node }))({});
  const functions = createUseCacheHandler({ node: () => node });
  await beacon.register({ resource: 'gate', requirements: ['manager'] });
  const report = async () => {
    const answers = await Promise.all([
      services.call('late').catch(({ code }) => code),
      beacon.waitForRequirements().then(([{ meta }]) => meta),
      pages.get('key', { kind: 'FETCH' }).then(Boolean),
      functions.get('key', []).then(Boolean),
    ]);
    writeSync(1, answers.join(' ') + '\\n');
  };
  await report();
  while (!existsSync(flag)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
  await report();`;

test("a process that wakes from a stall gives no old service, provider or entry of Next.js's", async () => {
  const patient = { heartbeatMs: 1000, downAfterMs: 60_000 };
  const [node] = await startCluster(1, patient);
  const beacon = new Beacon(node);
  const pages = new (createCacheHandler({ node: () => node }))({});
  const functions = createUseCacheHandler({ node: () => node });
  const timestamp = performance.timeOrigin + performance.now();
  await beacon.register({ resource: 'manager', meta: 'old' });
  await pages.set('key', { kind: 'FETCH' }, { fetchCache: true, tags: ['posts'] });
  await functions.set('key', { value: new Blob(['old']).stream(), tags: ['posts'], timestamp, expire: 600 });
  const flag = join(scratchFolder(), 'wake');
  const given = JSON.stringify({ flag, options: { ...patient, secret: SECRET, peers: [node.address] } });
  const { lines } = startProcess(process.execPath, ['--input-type=module', '--eval', STALLING, given]);
  await eventually(() => expect(lines).toEqual(['SERVICE_NOT_FOUND old true true']));

  // These two wait for the process that stands still. A revalidation gives up on it.
  const registered = [
    new Services(node).register('late', () => 'found'),
    beacon.register({ resource: 'manager', meta: 'new' }),
  ];
  await Promise.all([pages.revalidateTag('posts'), functions.updateTags(['posts'])]);
  writeFileSync(flag, '');
  await eventually(() => expect(lines).toHaveLength(2));
  expect(lines[1]).toBe('found new false false');
  await Promise.all(registered);
});

test("a handler finds its caller's writes, and the caller those of the handler", async () => {
  const [a, b] = await startCluster(2);
  await new Services(b).register('read', (key) => b.table('rows').set(`reply ${key}`, key).get(key));
  const services = new Services(a);
  const rows = a.table('rows');
  for (let key = 0; key < 100; key++) {
    rows.set(key, 'written');
    expect([await services.call('read', key), rows.get(`reply ${key}`)]).toEqual(['written', key]);
  }
});
