import { onTestFinished } from 'vitest';
import { SECRET } from '../support/nodes.js';
import { NodeProcess } from './processes.js';

/** A process that is killed when the test ends. */
export function openProcess(env) {
  const child = new NodeProcess(env);
  onTestFinished(() => child.kill());
  return child;
}

/** A ready node on loopback in such a process, whose wall clock is `skewMs` ahead. */
export async function startProcess(options, skewMs = 0) {
  const child = openProcess();
  await setSkew(child, skewMs);
  return child.start({ secret: SECRET, listen: '127.0.0.1:0', ...options });
}

export function setSkew(child, skewMs) {
  return child.run((context, skewMs) => void Object.assign(context, { skewMs }), skewMs);
}
