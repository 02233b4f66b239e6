// Stores a session for each of many strangers, then logs all of them out, and prints what is held after each.
import { randomBytes } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { createNode } from 'tablemesh';
import { SessionStore } from 'tablemesh/express-session';
import { engineOf } from '../../../support/inside.js';

const node = createNode();
const store = new SessionStore({ node });
const session = () => ({ cookie: { originalMaxAge: null, expires: null, httpOnly: true, path: '/' } });

async function used() {
  await setImmediate();
  // Twice, since buffers are freed only after the collection that finds them.
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}
const before = await used();
async function held() {
  const { size: rows, tombstones } = engineOf(node).replica.find('sessions', 'tablemesh:sessions');
  return { rows, tombstones, bytes: (await used()) - before, status: node.health().status };
}

let id;
for (let left = Number(process.argv[2] ?? 70_000); left > 0; left--) {
  id = randomBytes(24).toString('base64url');
  await store.set(id, session());
}
const flooded = await held();
await store.clear();
await node.drop('tablemesh:sessions');
await store.set(id, session());
console.log(JSON.stringify({ flooded, ended: { ...(await held()), revived: (await store.get(id)) !== null } }));
