import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { Scope } from '../dist/cli/bench/scope.js';
import { parseOptions } from './options.js';
import { chartOf } from './report/chart.js';
import { publish } from './report/page.js';
import { emptyResults, merge, onlySuites, readResults, writeResults } from './report/results.js';
import { terminalReport } from './report/terminal.js';
import { runSuite } from './run.js';

const options = parseOptions(process.argv.slice(2));
const scope = new Scope();
let interrupted = false;

process.on('exit', () => scope.kill());
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, async () => {
    interrupted = true;
    await scope.close();
    process.exit(128 + constants.signals[signal]);
  });
}

/** On a terminal each line of progress replaces the last. */
function show(line) {
  const { stderr } = process;
  if (stderr.isTTY) stderr.write(`\r\x1b[K${line.slice(0, (stderr.columns || 80) - 1)}`);
  else if (line) stderr.write(`${line}\n`);
}

async function measure() {
  const { out, suites } = options;
  const chartPath = `${out.replace(/\.json$/, '')}.svg`;
  // Read for each save, so that another run may add to the file meanwhile.
  const stored = () => (existsSync(out) ? readResults(out) : emptyResults());
  process.env.BENCH_PROFILES = options.profile ?? ''; // for members/host.js
  if (options.fresh) rmSync(out, { force: true });
  let all = merge(stored(), emptyResults()); // refuses a file that does not fit now, not after minutes of work
  let measured = 0;
  for (const [at, name] of suites.entries()) {
    const progress = (step) => show(`[${at + 1}/${suites.length}, ${Math.round(process.uptime())} s] ${name}, ${step}`);
    const results = await runSuite(scope, name, options, (step) => interrupted || progress(step));
    if (interrupted) return;
    if (results.gaps.some(({ failure }) => failure)) process.exitCode = 1;
    measured += results.series.length;
    all = merge(stored(), results);
    writeResults(out, all);
    writeFileSync(chartPath, chartOf(all));
  }
  show('');
  const shown = onlySuites(all, suites);
  const { series } = shown;
  console.log(terminalReport(shown));
  if (series.length > measured) console.log(`${series.length - measured} of these figures are from earlier runs.`);
  console.log(`\nWrote ${out} and ${chartPath}.`);
}

function publishPage() {
  const results = onlySuites(readResults(options.out), options.suites);
  console.log(`Wrote ${options.page} and ${publish(results, options.page)}.`);
  const commits = new Set(results.series.map(({ commit }) => commit));
  if (commits.size > 1) console.log(`The figures are from several commits: ${[...commits].join(', ')}.`);
}

try {
  if (options.page) publishPage();
  else if (options.report) console.log(terminalReport(readResults(options.out)));
  else await measure();
} catch (error) {
  show('');
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
} finally {
  await scope.close();
}
