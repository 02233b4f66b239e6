import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createNode } from 'tablemesh';
import { onTestFinished, vi } from 'vitest';

/** Each worker has its own: a node goes on dialling a peer that is gone, and another worker's node may get that port. */
export const SECRET = `the secret of test cluster ${randomUUID()}`;

/** Retries `check` until it stops throwing. */
export function eventually(check, timeout = 30_000) {
  return vi.waitFor(check, { timeout, interval: 10 });
}

/** A logger that keeps its lines in `.lines`, as `{ level, message, ...fields }`. */
export function recordingLogger() {
  const lines = [];
  const method = (level) => [level, (fields, message) => lines.push({ ...fields, level, message })];
  return { lines, ...Object.fromEntries(['debug', 'info', 'warn', 'error'].map(method)) };
}

/** A folder that is removed when the test ends. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'tablemesh-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** A silent node that is closed when the test ends. With no options it is a local store. */
export function openNode(options) {
  const node = createNode({ logger: recordingLogger(), ...options });
  onTestFinished(() => node.close({ timeoutMs: 1000 }).catch(() => {}));
  return node;
}

/** A node on loopback, once it is ready. */
export async function startNode(options) {
  const node = openNode({ secret: SECRET, listen: '127.0.0.1:0', ...options });
  await node.ready();
  return node;
}

/** Nodes named a, b, c…, once each has a link to each. `options` may be a function of the index. */
export async function startCluster(size, options = {}) {
  const nodes = [];
  for (let index = 0; index < size; index++) {
    const own = typeof options === 'function' ? options(index) : options;
    const peers = nodes.slice(0, 1).map(({ address }) => address);
    nodes.push(await startNode({ name: String.fromCharCode(97 + index), peers, ...own }));
  }
  await linked(...nodes);
  return nodes;
}

export function linked(...nodes) {
  return eventually(() => {
    if (!nodes.every((one) => nodes.every((other) => one.isOnline(other.id)))) throw new Error('A link is missing.');
  });
}
