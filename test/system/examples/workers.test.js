import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { isolateEnvironment } from '../../discovery/environment.js';

const MAIN = fileURLToPath(new URL('../../../examples/workers/main.js', import.meta.url));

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

test.each(['SIGINT', 'SIGTERM'])('workers that their primary stops with %s close their nodes', async (signal) => {
  const primary = `const cluster = require('node:cluster');
    cluster.setupPrimary({ exec: process.argv[1], execArgv: [] });
    const workers = [cluster.fork(), cluster.fork(), cluster.fork()];
    let done = 0;
    cluster.on('message', () => ++done === 3 && workers.forEach((worker) => worker.process.kill('${signal}')));
    cluster.on('exit', (_, code) => console.log('exit', code));`;
  const run = promisify(execFile)(process.execPath, ['--eval', primary, MAIN]);
  onTestFinished(() => run.child.kill('SIGKILL'));
  expect((await run).stdout.match(/exit .*/g)).toEqual(Array(3).fill('exit 0'));
  expect(readdirSync(join(homedir(), '.tablemesh', 'nodes'))).toEqual([]);
});
