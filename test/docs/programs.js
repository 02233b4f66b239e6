import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished } from 'vitest';
import { filesOf, linkedProject } from '../support/guide.js';
import { eventually } from '../support/nodes.js';

/**
 * Saves the files of a page in a new project, and gives a function that runs Node there, until the test ends. The
 * project is their home too, so they can find no other node.
 */
export function programsOf(page) {
  const project = linkedProject(filesOf(page));
  return (...args) => {
    const child = spawn(process.execPath, args, { cwd: project, env: { HOME: project, USERPROFILE: project } });
    let output = '';
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (text) => {
        output += text;
      });
    }
    const ended = once(child, 'close').then(([code]) => ({ code, output }));
    const kill = (signal) => {
      child.kill(signal);
      return ended;
    };
    onTestFinished(() => kill('SIGKILL'));
    const prints = (text) => eventually(() => expect(output).toContain(text)).then(() => output);
    return { pid: child.pid, ended, kill, prints };
  };
}
