import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { SECRET, scratchFolder } from '../support/nodes.js';

const PROGRAM = fileURLToPath(new URL('program.js', import.meta.url));

/** For each action, the sites that it is not tried in. */
const LEFT_OUT = {
  aborts: undefined,
  closes: undefined,
  clears: undefined,
  drops: undefined,
  throws: undefined,
  'throws what cannot be printed': undefined,
  // Yjs calls a document's listeners, and drops their promises. What a getter gives is a value.
  rejects: /of a document|getter/,
};

/** Tests each action in a process of its own, which has to come through every site and then end by itself. */
export function testSites(sites) {
  test.each(Object.entries(LEFT_OUT))(
    'no callback that %s ends the process',
    { timeout: 180_000 },
    async (action, out) => {
      const names = Object.keys(sites).filter((name) => !out?.test(name));
      const outcome = await new Promise((resolve) => {
        const args = [PROGRAM, action, scratchFolder(), SECRET, ...names];
        const child = execFile(process.execPath, args, { timeout: 170_000 }, (error, stdout, stderr) =>
          resolve({ failed: Boolean(error), stoppedAt: names[stdout.split('\n').length - 1], stderr }),
        );
        onTestFinished(() => void child.kill('SIGKILL'));
      });
      expect(outcome).toEqual({ failed: false, stoppedAt: undefined, stderr: '' });
    },
  );
}
