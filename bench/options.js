import { join } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { PEERS } from './harness/peers.js';
import { SUITES } from './suites/index.js';

const QUICK = Object.keys(SUITES).filter((name) => SUITES[name].quick);
const MEASURING = ['peers', 'rows', 'nodes', 'runs', 'seconds', 'tenfold', 'profile', 'fresh'];

const wholeNumber = (least) => (text) => {
  const [, digits, suffix] = /^(\d+)([km]?)$/i.exec(text) ?? [];
  const value = Number(digits) * { '': 1, k: 1e3, m: 1e6 }[suffix?.toLowerCase()];
  if (value >= least) return value;
  throw new InvalidArgumentError(`Give a whole number from ${least}. It may end in k or M.`);
};

const namesIn = (known) => (text) => {
  const names = text === 'all' ? Object.keys(known) : [...new Set(text.split(','))];
  if (names.every((name) => Object.hasOwn(known, name))) return names;
  throw new InvalidArgumentError(`Give all, or some of these with commas between: ${Object.keys(known).join(', ')}.`);
};

export function parseOptions(args) {
  const command = new Command('npm run bench --')
    .description('Measures tablemesh beside its peers. docs/benchmark/method.md gives the method.')
    .option('--suite <names>', `all, or some of ${Object.keys(SUITES).join(', ')}`, namesIn(SUITES), QUICK)
    .option('--peers <names>', `only some of ${Object.keys(PEERS).join(', ')}`, namesIn(PEERS))
    .addOption(new Option('--full', 'the sizes that the targets are set for').conflicts('tiny'))
    .option('--tiny', 'sizes that only prove that it works')
    .option('--rows <count>', "in place of each suite's own, such as 250k", wholeNumber(1))
    .option('--nodes <counts>', 'cluster sizes for replication, atomic and nodes, such as 3,10', (text) => [
      ...new Set(text.split(',').map(wholeNumber(2))),
    ])
    .option('--runs <count>', 'of each peer (default: 5, or 1 with --tiny)', wholeNumber(1))
    .option('--seconds <count>', 'how long churn lasts (default: 30, or 600 with --full)', wholeNumber(1))
    .option('--tenfold', 'growth and commands also run once with ten times the rows: 10M with --full')
    .option(
      '--out <file>',
      'the results, which each run adds to (default: bench/results/quick.json, full.json or tiny.json)',
    )
    .option('--profile <folder>', "write CPU profiles of tablemesh's processes there, and the slowed results too")
    .option('--fresh', 'start that file afresh')
    .option('--report', 'measure nothing: print what the file holds')
    .option('--publish [page]', 'measure nothing: rewrite docs/benchmark/figures.md and its chart from full.json')
    .parse(args, { from: 'user' });
  const { suite, full, tiny, runs = tiny ? 1 : 5, publish, ...rest } = command.opts();
  const given = (name) => command.getOptionValueSource(name) === 'cli';
  const named = publish && !given('suite') ? Object.keys(SUITES) : suite;
  const suites = named.filter((name) => SUITES[name].peers.some((peer) => rest.peers?.includes(peer) ?? true));
  if (suites.length === 0) command.error('error: none of those peers is in those suites.');
  const idle = (publish ? MEASURING : rest.report ? ['suite', ...MEASURING] : []).find(given);
  if (idle) command.error(`error: --report and --publish measure nothing, so --${idle} belongs in an earlier command.`);
  const size = tiny ? 'tiny' : full || publish ? 'full' : 'quick';
  const page = publish === true ? join(import.meta.dirname, '../docs/benchmark/figures.md') : publish;
  const out = join(rest.profile ?? join(import.meta.dirname, 'results'), `${size}.json`);
  return { out, ...rest, suites, runs, page, size };
}

/** The command that repeats one suite of this run. */
export function commandFor(suite, { size, peers, rows, nodes, runs, seconds, tenfold }) {
  const given = Object.entries({ peers, rows, nodes, seconds, runs: runs === 5 ? undefined : runs });
  return [
    `npm run bench -- --suite ${suite}`,
    ...(size === 'quick' ? [] : [`--${size}`]),
    ...given.flatMap(([flag, value]) => (value === undefined ? [] : `--${flag} ${value}`)),
    ...(tenfold ? ['--tenfold'] : []),
  ].join(' ');
}
