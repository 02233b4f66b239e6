import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { filesOf } from '../support/guide.js';
import { eventually, scratchFolder } from '../support/nodes.js';

/**
 * Runs the README's example of a table twice in `project`: as written, and as CommonJS by the line that its comment gives.
 * Each process has to print its own row and the other's. With a home of their own they can find no other node.
 */
export async function runReadmeExample(project) {
  const example = filesOf('README.md')['demo.mjs'];
  const required = example.replace(/^import .*\/\/ or: /m, '');
  expect(required).toMatch(/^const .* = require\('tablemesh'\)/m);
  const home = scratchFolder();
  const runs = Object.entries({ 'example.mjs': example, 'example.cjs': required }).map(([name, source]) => {
    writeFileSync(join(project, name), source);
    const child = spawn(process.execPath, [name], { cwd: project, env: { HOME: home, TMPDIR: home } });
    const closed = once(child, 'close');
    const printed = { pid: child.pid, text: '' };
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (text) => {
        printed.text += text;
      });
    }
    onTestFinished(() => {
      child.kill('SIGKILL');
      return closed;
    });
    return printed;
  });
  await eventually(() => {
    for (const [own, other] of [runs, runs.toReversed()]) {
      expect(own.text).toContain(`wrote user-${own.pid}`);
      expect(own.text).toContain(`received user-${other.pid}`);
    }
  });
}
