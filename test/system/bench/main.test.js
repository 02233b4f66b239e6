import { copyFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { runBench, SLOW } from '../../bench/bench-process.js';
import { scratchFolder } from '../../support/nodes.js';

const LOCAL = '--tiny --suite local';

test('a peer that is not installed is listed with the command that installs it', SLOW, async () => {
  const { code, stdout } = await runBench(`${LOCAL} --peers redis,ets`, { env: { PATH: scratchFolder() } });
  expect(stdout).toContain('Redis: not measured. Install it with `apt-get install redis-server`.');
  expect(stdout).toContain('ETS: not measured. Install it with `apt-get install erlang-base erlang-mnesia`.');
  expect(code).toBe(0);
});

test('a server that cannot start fails the run, and the other peers are still measured', SLOW, async () => {
  const PATH = scratchFolder();
  const script = '#!/bin/sh\n[ "$1" = --version ] && echo v=7.0.0 && exit\necho out of order >&2\nexit 3\n';
  writeFileSync(join(PATH, 'redis-server'), script, { mode: 0o755 });
  const bench = await runBench(`${LOCAL} --peers redis,lru-cache`, { env: { PATH } });
  expect(bench.stdout).toContain('Redis failed at 200 rows: redis-server ended (3). out of order');
  expect(bench.results().series.map(({ peer }) => peer)).toEqual(['lru-cache', 'lru-cache', 'lru-cache']);
  expect(bench.leftovers()).toEqual([]);
  expect(bench.code).toBe(1);
});

test('partial runs add up to one file, which is published between the markers of the real page', SLOW, async () => {
  const folder = scratchFolder();
  const page = join(folder, 'figures.md');
  copyFileSync(new URL('../../../docs/benchmark/figures.md', import.meta.url), page);
  const prose = () => readFileSync(page, 'utf8').replace(/<!-- bench:(\w+) -->.*?<!-- \/bench:\1 -->/gs, '');
  const before = prose();

  await runBench(`${LOCAL} --rows 1k --runs 3 --peers map`, { folder });
  const second = await runBench(`${LOCAL} --rows 1k --peers tablemesh`, { folder });
  expect(second.stdout).toMatch(/must ≤ 1.3× Map: (met|missed) \(/);
  expect(second.stdout).toContain('4 of these figures are from earlier runs.');
  expect(second.results().series.find(({ peer }) => peer === 'map').values).toHaveLength(3);

  expect((await runBench(`--publish ${page}`, { folder })).code).toBe(0);
  expect(readFileSync(page, 'utf8')).toContain(
    '`npm run bench -- --suite local --tiny --peers map --rows 1000 --runs 3`',
  );
  expect(readFileSync(page, 'utf8')).toMatch(
    /^\| `set`, one node, 1k rows \| [\d.,]+ µs \(one run\) \| [\d.,]+ µs \(/m,
  );
  expect(readFileSync(join(folder, 'figures.svg'), 'utf8')).toContain('>set, one node<');
  expect(prose()).toBe(before);

  await runBench('--tiny --suite match', { folder });
  await runBench(`--publish ${page} --suite match`, { folder });
  expect(readFileSync(page, 'utf8')).toMatch(/no figures on this page: `local`.*`match` of one row/s);
  expect(readFileSync(page, 'utf8')).not.toContain('`set`, one node');

  const third = await runBench(`${LOCAL} --rows 1k --peers lru-cache --fresh`, { folder });
  expect(third.results().series.map(({ peer }) => peer)).toEqual(['lru-cache', 'lru-cache', 'lru-cache']);
});

test('--profile saves the work of a step under its name', SLOW, async () => {
  const folder = scratchFolder();
  expect((await runBench(`--tiny --suite match --rows 20k --profile ${folder}`)).code).toBe(0);
  const name = readdirSync(folder).find((file) => file.startsWith('load-'));
  const { nodes } = JSON.parse(readFileSync(join(folder, name), 'utf8'));
  expect(nodes.some(({ callFrame }) => callFrame.url.includes('/dist/'))).toBe(true);
});

test('a file that holds something else is not overwritten', async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, 'results.json'), '{"name":"mine"}');
  const bench = await runBench(LOCAL, { folder });
  expect(bench.stderr).toContain('does not hold results of this benchmark');
  expect(bench.results()).toEqual({ name: 'mine' });
  expect(bench.code).toBe(1);
});

test.each([
  ['--suite locals', 'local, replication'],
  ['--rows 0', 'a whole number from 1'],
  ['--nodes 3,1', 'a whole number from 2'],
  ['--suite churn --peers map', 'none of those peers'],
  ['--report --suite local', '--suite belongs in an earlier command'],
])('%s is refused', async (args, advice) => {
  const { code, stderr } = await runBench(args);
  expect(stderr).toContain(advice);
  expect(code).toBe(1);
});
