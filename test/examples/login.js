import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { eventually } from '../support/nodes.js';

export async function startExample(env, name = 'login') {
  const main = spawn(process.execPath, [fileURLToPath(new URL(`../../examples/${name}/main.js`, import.meta.url))], {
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
  return { url, pids };
}

export const post = (fields) => ({ method: 'POST', body: new URLSearchParams(fields) });
