import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

/** Runs holder.js, under the command `wrapper` if there is one. Gives what it printed, its `pid` and `kill`. */
export async function startHolder(dataDir, wrapper = []) {
  const [command, ...rest] = [
    ...wrapper,
    process.execPath,
    fileURLToPath(new URL('holder.js', import.meta.url)),
    dataDir,
  ];
  const child = spawn(command, rest, { stdio: ['pipe', 'pipe', 'inherit'] });
  const closed = once(child, 'close');
  const kill = () => {
    child.kill('SIGKILL');
    return closed;
  };
  onTestFinished(kill);
  for await (const line of createInterface(child.stdout)) {
    child.stdout.resume();
    return { ...JSON.parse(line), pid: child.pid, kill };
  }
  throw new Error('The holder ended before it opened the folder.');
}
