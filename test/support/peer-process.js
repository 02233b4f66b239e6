import { fork } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished } from 'vitest';
import { eventually, SECRET } from './nodes.js';

/** A peer of `nodes` in a process of its own, once each has a link to it. */
export async function startPeerProcess(nodes, options) {
  const all = { secret: SECRET, listen: '127.0.0.1:0', peers: [nodes[0].address], ...options };
  const child = fork(new URL('./peer.js', import.meta.url), [JSON.stringify(all)], { execArgv: [] });
  onTestFinished(() => child.kill('SIGKILL'));
  const [id] = await once(child, 'message');
  await eventually(() => expect(nodes.every((node) => node.isOnline(id))).toBe(true));
  return { child, id };
}
