import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { onTestFinished } from 'vitest';

/** A process that is killed when the test ends. `lines` holds what it has printed. */
export function startProcess(command, args, env = {}) {
  const child = spawn(command, args, { env: { ...process.env, ...env }, stdio: ['ignore', 'pipe', 'pipe'] });
  const closed = once(child, 'close');
  const started = {
    pid: child.pid,
    lines: [],
    errors: '',
    signal: (name) => child.kill(name),
    /** Resolves to the exit code, once all of its output is in `lines`. */
    async kill(name = 'SIGKILL') {
      child.kill(name);
      return (await closed)[0];
    },
  };
  createInterface(child.stdout).on('line', (line) => started.lines.push(line));
  child.stderr.on('data', (text) => {
    started.errors += text;
  });
  onTestFinished(() => started.kill());
  return started;
}

/** Runs member.js. `events(type)` gives what it has reported. */
export function startMember(options) {
  const member = startProcess(process.execPath, [`${import.meta.dirname}/member.js`, JSON.stringify(options)]);
  const events = (type) => member.lines.map((line) => JSON.parse(line)).filter((event) => event.type === type);
  return Object.assign(member, { name: options.node.name, events });
}
