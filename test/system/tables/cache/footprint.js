// Prints the bytes that one of these workloads leaves in use. It needs --expose-gc.
import { randomBytes } from 'node:crypto';
import { createNode } from 'tablemesh';
import { SessionStore } from 'tablemesh/express-session';

const MIB = 2 ** 20;
const node = createNode({ secret: randomBytes(32).toString('hex'), listen: '127.0.0.1:0' });
await node.ready();

/** Calls `use` with 500 short keys, each cut from a text of 100 kB. */
async function withCutKeys(use) {
  for (let count = 0; count < 500; count++) await use(randomBytes(50_000).toString('hex').slice(100, 132));
}

function overfill(rows, write) {
  const cache = node.cache('full', { maxBytes: 8 * MIB });
  for (let row = 0; row < rows; row++) write(cache, row);
}

const WORKLOADS = {
  cache: () => withCutKeys((key) => node.cache('pages', { maxBytes: 1e6 }).set(key, 1).set(key, 2).get(key)),
  tags: () => withCutKeys((key) => node.cache('pages').set(key, 1, { tags: [key] })),
  fetch() {
    node.cache('pages').deleteByTag('old');
    return withCutKeys((key) => node.cache('pages').fetch(key, () => 1, { tags: [key] }));
  },
  ordered: () => withCutKeys((key) => node.table('rows', { ordered: true }).set(key, 1)),
  indexed: () =>
    withCutKeys((key) => node.table('rows', { indexes: ['own', 'shared'] }).set(key, { own: key, shared: 1 })),
  counters: () => withCutKeys((key) => node.counters('hits').add(key, 1)),
  watched: () => withCutKeys((key) => node.table('rows').watch(() => {}, { key })),
  sessions() {
    const store = new SessionStore({ node, maxEmpty: 1 });
    return withCutKeys((id) => store.set(id, { cookie: { originalMaxAge: null }, cart: [1] }));
  },
  booleans: () => overfill(100_000, (cache, row) => cache.set(`key ${row}`, true)),
  overwritten: () => overfill(140_000, (cache, row) => cache.set(row >> 1, true, { ttlMs: 3_600_000 })),
  tagged: () => overfill(30_000, (cache, row) => cache.set(row, true, { tags: [`a${row}`, `b${row}`] })),
  'long keys': () => overfill(12_000, (cache, row) => cache.set(`${'é€'.repeat(150)}${row}`, true)),
};

async function used() {
  for (let pass = 0; pass < 3; pass++) {
    await new Promise(setImmediate);
    gc();
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

const before = await used();
await WORKLOADS[process.argv[2]]();
console.log((await used()) - before);
await node.close();
