import { onTestFinished } from 'vitest';
import { SECRET } from '../support/nodes.js';
import { NodeProcess } from './processes.js';

/** A process that is killed when the test ends. */
export function openProcess(env, flags) {
  const child = new NodeProcess(env, flags);
  onTestFinished(() => child.kill());
  return child;
}

const start = (child, options) => child.start({ secret: SECRET, listen: '127.0.0.1:0', ...options });

/** A ready node on loopback in such a process, whose wall clock is `skewMs` ahead. */
export async function startProcess(options, skewMs = 0) {
  const child = openProcess();
  await setSkew(child, skewMs);
  return start(child, options);
}

/** One to weigh finely. It compiles nothing: machine code counts as heap, and varies by 300 KB from run to run. */
export function startInterpreted(options) {
  return start(openProcess({}, ['--no-opt', '--no-maglev', '--no-sparkplug']), options);
}

export function setSkew(child, skewMs) {
  return child.run((context, skewMs) => void Object.assign(context, { skewMs }), skewMs);
}
