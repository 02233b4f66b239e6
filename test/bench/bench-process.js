import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { scratchFolder } from '../support/nodes.js';

const MAIN = fileURLToPath(new URL('../../bench/main.js', import.meta.url));

/** A suite starts many processes, one after another. */
export const SLOW = { timeout: 300_000 };

/** Starts the benchmark with a results file and a folder for temporary files of its own. */
export function startBench(args, { folder = scratchFolder(), env } = {}) {
  const out = join(folder, 'results.json');
  const temporary = join(folder, 'temporary');
  mkdirSync(temporary, { recursive: true });
  const child = spawn(process.execPath, [MAIN, '--out', out, ...args.split(' ')], {
    env: { ...process.env, TMPDIR: temporary, ...env },
  });
  const bench = {
    child,
    stdout: '',
    stderr: '',
    ended: once(child, 'close').then(([code]) => Object.assign(bench, { code })),
    results: () => JSON.parse(readFileSync(out, 'utf8')),
    leftovers: () => readdirSync(temporary),
  };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].on('data', (text) => {
      bench[stream] += text;
    });
  }
  onTestFinished(() => child.kill() && bench.ended);
  return bench;
}

export function runBench(args, options) {
  return startBench(args, options).ended;
}

/** Runs a suite at its tiny size. `expected` gives, for each peer to run, the measures that it must yield. */
export async function expectSuite(suite, expected) {
  const bench = await runBench(`--tiny --suite ${suite} --peers ${Object.keys(expected)}`);
  const { series, gaps } = bench.results();
  expect(gaps).toEqual([]);
  expect(bench.code).toBe(0);
  for (const [peer, measures] of Object.entries(expected)) {
    const own = series.filter((one) => one.peer === peer);
    expect(new Set(own.map(({ measure }) => measure)), peer).toEqual(new Set(measures.split(' ')));
    for (const { values } of own) expect(values).toEqual([expect.any(Number)]);
  }
  expect(bench.leftovers()).toEqual([]);
}
