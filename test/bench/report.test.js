import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { chartOf } from '../../bench/report/chart.js';
import { publish } from '../../bench/report/page.js';
import { emptyResults, merge } from '../../bench/report/results.js';
import { terminalReport } from '../../bench/report/terminal.js';
import { scratchFolder } from '../support/nodes.js';

function resultsOf(suite, measure, byPeer, { rows = 1000, at = '1k rows' } = {}) {
  const series = Object.entries(byPeer).map(([peer, values]) => ({ suite, measure, rows, at, peer, values }));
  return { ...emptyResults(), series };
}

const writes = (byPeer) => resultsOf('replication', 'writes', byPeer);

function pageWithMarkers(names = ['summary', 'losses', 'figures']) {
  const path = join(scratchFolder(), 'page.md');
  writeFileSync(path, names.map((name) => `<!-- bench:${name} -->\nold\n<!-- /bench:${name} -->\n`).join(''));
  return path;
}

test('a figure is the median with its spread, and the ratio is ours to theirs', () => {
  const report = terminalReport(resultsOf('local', 'get', { tablemesh: [9, 3, 1, 4, 2], map: [2.5, 2.5] }));
  expect(report).toMatch(/tablemesh +3 µs +1–9\n +Map +2.5 µs +2.5–2.5 +1.2×/);
  expect(report).toContain('must ≤ 1.3× Map: met (1.2×)');
  expect(report).toContain('must ≤ 0.5× ETS: not measured');
  expect(report).toContain('aim  ≤ 1× Map: missed (1.2×)');
  expect(report).toContain('Met: 1 of 2 musts, 0 of 1 aims.');
});

test.each([
  [{ redis: [100], valkey: [110], mnesia: [120], yjs: [50] }, 'met (2.5×)'],
  [{ redis: [100], mnesia: [250], yjs: [50] }, 'missed (1.2×)'],
  [{ redis: [100] }, 'not all measured (3×)'],
  [{ redis: [300] }, 'missed (1×)'],
])('a rate of 300 against the best of %j is %s', (peers, verdict) => {
  expect(terminalReport(writes({ tablemesh: [300], ...peers }))).toContain(
    `must ≥ 2.5× the best of Redis, Valkey, Mnesia, Yjs: ${verdict}`,
  );
});

test('a limit is judged in the unit of its measure', () => {
  expect(terminalReport(resultsOf('pauses', 'audit', { tablemesh: [20] }))).toMatch(/≤ 25 ms: met\n.*≤ 10 ms: missed/);
});

test("a bound can name a peer's figure of another measure", () => {
  const results = resultsOf('bulk', 'start', { tablemesh: [50] });
  results.series.push(...resultsOf('bulk', 'restore', { redis: [100] }).series);
  expect(terminalReport(results)).toContain("must ≤ 0.6× Redis's restore: met (0.5×)");
});

test('10M rows are judged against 1M', () => {
  const [million, ten] = [
    ['1M rows', 2],
    ['10M rows', 5],
  ].map(([at, value]) => resultsOf('growth', 'set', { tablemesh: [value] }, { at }));
  expect(terminalReport(merge(million, ten))).toMatch(/10M rows: 5 µs\n +must ≤ 2× 1M rows: missed \(2.5×\)/);
});

test('a later run replaces its own peers, and never stands beside figures of another size', () => {
  const held = ({ series }) => series.map(({ peer, values }) => `${peer} ${values}`);
  const first = writes({ tablemesh: [1], redis: [2] });
  expect(held(merge(first, writes({ tablemesh: [3] })))).toEqual(['redis 2', 'tablemesh 3']);
  expect(held(merge(first, resultsOf('replication', 'writes', { yjs: [4] }, { rows: 5 })))).toEqual(['yjs 4']);
});

test('a peer that has since been measured is no longer missing', () => {
  const missing = { ...emptyResults(), gaps: [{ suite: 'replication', rows: 1000, peer: 'redis', install: 'it' }] };
  expect(merge(missing, writes({ redis: [1] })).gaps).toEqual([]);
  expect(merge(missing, writes({ yjs: [1] })).gaps).toEqual(missing.gaps);
});

test('results of two machines do not merge', () => {
  const other = emptyResults();
  other.machine.cores++;
  expect(() => merge(other, emptyResults())).toThrow('another machine');
});

test('the page names each peer that is ahead, and publishing twice changes nothing', () => {
  const path = pageWithMarkers();
  const results = writes({ tablemesh: [100], redis: [250], yjs: [50] });
  publish(results, path);
  const page = readFileSync(path, 'utf8');
  expect(page).toContain('| replicated writes, 100 a tick, 1k rows | Redis, by 2.5× |');
  expect(page).not.toMatch(/must|missed/i);
  expect(page).not.toContain('\nold\n');
  publish(results, path);
  expect(readFileSync(path, 'utf8')).toBe(page);
});

test('nothing is published of a failed run, or to a page that lacks a marker', () => {
  const path = pageWithMarkers(['summary', 'figures']);
  const before = readFileSync(path, 'utf8');
  const results = writes({ tablemesh: [1] });
  expect(() => publish(results, path)).toThrow('needs the markers <!-- bench:losses -->');
  results.gaps.push({ suite: 'bulk', peer: 'redis', failure: 'It broke.' });
  expect(() => publish(results, path)).toThrow('redis failed in bulk');
  expect(readFileSync(path, 'utf8')).toBe(before);
});

test('bars are to scale from zero, and text stays text', () => {
  const results = writes({ tablemesh: [100], redis: [50] });
  results.machine.cpu = '<A&B>';
  const chart = chartOf(results);
  const [ours, theirs] = Array.from(chart.matchAll(/width="([\d.]+)" height="14"/g), ([, width]) => Number(width));
  expect(ours).toBe(2 * theirs);
  expect(chart).toContain('&#60;A&#38;B&#62;');
});

test('a bar that would flatten the others is broken, and keeps its true figure', () => {
  const chart = chartOf(resultsOf('local', 'get', { tablemesh: [2], map: [1], redis: [500] }));
  const [ours, map] = Array.from(chart.matchAll(/width="([\d.]+)" height="14"/g), ([, width]) => Number(width));
  expect(ours).toBe(2 * map);
  expect(map).toBeGreaterThan(50);
  expect(chart).toMatch(/stroke="#fff".*\n.*>500 µs</);
});
