// A node that blocks its event loop until a file exists, and reads each store in the very turn in which it wakes.
import { existsSync, writeFileSync } from 'node:fs';
import { createNode } from 'tablemesh';
import { KeyvStore } from 'tablemesh/keyv';
import { createDriver } from 'tablemesh/unstorage';

const [options, folder] = process.argv.slice(2);
const node = createNode(JSON.parse(options));
const [cache, keyv, driver] = [node.cache('reports'), new KeyvStore({ node }), createDriver({ node })];
const readAll = () => Promise.all([cache.fetch('x', () => 'loaded'), keyv.get('x'), driver.getItem('x')]);

process.once('disconnect', () => process.exit());
await node.ready();
const before = await readAll();
process.once('message', async () => {
  writeFileSync(`${folder}/blocked`, '');
  while (!existsSync(`${folder}/wake`)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
  process.send(await readAll());
});
process.send(before);
