import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { arch, availableParallelism, cpus, release, totalmem, type } from 'node:os';
import { dirname } from 'node:path';

const FORMAT = 1;

/**
 * `series` holds `{ suite, rows, at, measure, peer, values, command, commit, date }`, where `at` names the case.
 * `gaps` holds `{ suite, rows, peer }` with `install`, or with `at` and `failure`, for what was not measured.
 */
export function emptyResults() {
  const machine = {
    cpu: cpus()[0]?.model ?? arch(),
    cores: availableParallelism(),
    memoryGiB: Math.round(totalmem() / 2 ** 30),
    system: `${type()} ${release()} ${arch()}`,
    node: process.versions.node,
  };
  return { format: FORMAT, machine, versions: {}, series: [], gaps: [] };
}

export function currentCommit() {
  try {
    const options = { cwd: import.meta.dirname, encoding: 'utf8', stdio: 'pipe' };
    return execFileSync('git', ['describe', '--always', '--dirty'], options).trim();
  } catch {
    return undefined; // not a checkout
  }
}

/** The later figures replace those of the same peer and case. A suite that ran with other `rows` is replaced whole. */
export function merge(earlier, later) {
  if (JSON.stringify(earlier.machine) !== JSON.stringify(later.machine)) {
    throw new Error('The results file is from another machine or Node version. Add --fresh, or use another --out.');
  }
  const news = [...later.series, ...later.gaps];
  const replaces = (fresh, old) =>
    fresh.suite === old.suite &&
    (fresh.rows !== old.rows || (fresh.peer === old.peer && (!fresh.at || !old.at || fresh.at === old.at)));
  const kept = (list) => list.filter((old) => !news.some((fresh) => replaces(fresh, old)));
  return {
    ...later,
    versions: { ...earlier.versions, ...later.versions },
    series: [...kept(earlier.series), ...later.series],
    gaps: [...kept(earlier.gaps), ...later.gaps],
  };
}

export function onlySuites(results, suites) {
  const [series, gaps] = [results.series, results.gaps].map((list) =>
    list.filter(({ suite }) => suites.includes(suite)),
  );
  return { ...results, series, gaps };
}

export function readResults(path) {
  let results;
  try {
    results = JSON.parse(readFileSync(path, 'utf8'));
  } catch (error) {
    throw new Error(`Cannot read results from ${path}: ${error.message}`);
  }
  if (results?.format !== FORMAT) throw new Error(`${path} does not hold results of this benchmark.`);
  return results;
}

export function writeResults(path, results) {
  const draft = `${path}.${process.pid}`;
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(draft, `${JSON.stringify(results, null, 2)}\n`);
  renameSync(draft, path);
}
