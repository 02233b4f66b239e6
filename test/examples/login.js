import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { eventually } from '../support/nodes.js';

const EXAMPLES = fileURLToPath(new URL('../../examples', import.meta.url));

export async function startExample(env, name = 'login', { folder = EXAMPLES, args = [] } = {}) {
  const main = spawn(process.execPath, [join(folder, name, 'main.js'), ...args], {
    env: { ...process.env, PORT: '0', ...env },
    stdio: ['ignore', 'pipe', 2],
  });
  let output = '';
  main.stdout.on('data', (text) => {
    output += text;
  });
  // The pipe closes once the three processes, which share it, have ended too.
  const closed = once(main, 'close');
  onTestFinished(() => main.kill() && closed);
  const url = await eventually(() => /Open (\S+),/.exec(output)[1], 50_000);
  const pids = new Map(Array.from(output.matchAll(/(web-\d) \(pid (\d+)\)/g), ([, name, pid]) => [name, Number(pid)]));
  return { url, pids, output: () => output };
}

export const post = (fields) => ({ method: 'POST', body: new URLSearchParams(fields) });
