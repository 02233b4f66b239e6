import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { isolateEnvironment } from '../discovery/environment.js';

const MAIN = fileURLToPath(new URL('../../examples/workers/main.js', import.meta.url));

isolateEnvironment();

test("three node:cluster workers with only discovery 'auto' share a table, and leave nothing running", async () => {
  const run = promisify(execFile)(process.execPath, [MAIN]);
  onTestFinished(() => run.child.kill('SIGKILL'));
  const { stdout, stderr } = await run;
  const rows = 'hello from worker 1, hello from worker 2, hello from worker 3';
  expect(stdout.trim().split('\n').sort()).toEqual([1, 2, 3].map((id) => `worker ${id} reads: ${rows}`));
  expect(stderr).toBe('');
  expect(readdirSync(join(homedir(), '.tablemesh', 'nodes'))).toEqual([]);
});
