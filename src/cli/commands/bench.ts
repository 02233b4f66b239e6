import { availableParallelism } from 'node:os';
import type { Command } from 'commander';
import { invalidOption, rule } from '../../base/options.js';
import { median } from '../bench/measure.js';
import { measureNodes, stepsOf } from '../bench/nodes.js';
import { type Figures, type Plan, planOf, ROUNDS } from '../bench/plan.js';
import { RedisBench } from '../bench/redis.js';
import { Scope } from '../bench/scope.js';
import { Columns } from '../columns.js';
import { beforeExit } from '../exit.js';
import { encodingOption, examples, flagsOf, obeying, parseDigits } from '../flags.js';
import { count, formatBytes, print, printJson } from '../output.js';
import { ProgressBar } from '../progress-bar.js';
import { Redis } from '../redis.js';

interface BenchFlags {
  nodes: number;
  redis?: string;
  encoding?: string;
}

interface Spread {
  readonly median: number;
  readonly min: number;
  readonly max: number;
  readonly unit: string;
}

type Results = Partial<Record<keyof Figures, Spread>>;

const MAX_NODES = 32;
const NODES = rule(
  `a whole number from 2 to ${MAX_NODES}`,
  (nodes) => Number(nodes) >= 2 && Number(nodes) <= MAX_NODES,
);
const MEASURES: Readonly<Record<keyof Figures, readonly [label: string, unit: string]>> = {
  read: ['A read of a row in use', 'µs'],
  firstRead: ['A first read', 'µs'],
  batchedWrites: ['Batched writes', 'rows/s'],
  acknowledgedWrite: ['An acknowledged write', 'µs'],
  join: ['A node joins', 'ms'],
  dump: ['Dump', 'ms'],
  restore: ['Restore', 'ms'],
  memory: ['Memory', 'bytes'],
};
const NAMES = Object.keys(MEASURES) as (keyof Figures)[];

export function addBench(program: Command): void {
  program
    .command('bench')
    .summary('Measure tablemesh on this machine, with your rows.')
    .description(
      'Start some nodes on this machine, and measure reads, writes, a join, a dump, a restore and memory. It never joins a running cluster.',
    )
    .argument('[file]', 'rows as import reads them, or - for standard input (default: sessions of 200 bytes)')
    .option('--nodes <n>', 'the size of the cluster', obeying<number>(NODES, parseDigits), 3)
    .option('--redis <url>', 'measure that server too, with keys that it removes again; needs the redis package')
    .addOption(encodingOption())
    .addHelpText('after', examples('tablemesh bench', 'tablemesh bench users.json --redis redis://127.0.0.1:6379'))
    .action(async (file: string | undefined, _, command: Command) => {
      const flags = flagsOf<BenchFlags>(command);
      if (flags.peers || flags.discovery || flags.cluster || flags.secretFile)
        throw invalidOption(
          'bench starts nodes of its own. Leave out --peers, --discovery, --cluster and --secret-file.',
        );
      const plan = await planOf(flags.nodes, file, flags.encoding);
      const server = flags.redis === undefined ? undefined : await Redis.connect(flags.redis, flags.timeout);
      const rival = server && new RedisBench(server, await server.info(), plan);

      const progress = new ProgressBar('Starting');
      const steps = stepsOf(plan) + (rival ? RedisBench.STEPS : 0);
      let done = 0;
      const step = (label: string): unknown => Object.assign(progress, { label, share: done++ / steps, counts: false });
      const redis = rival && resultsOf(await rival.measure(step));
      const scope = new Scope();
      beforeExit(() => scope.close());
      const tablemesh = resultsOf(await measureNodes(scope, plan, step));
      progress.stop();

      if (!flags.json) return print(reportOf(plan, tablemesh, rival && redis && [rival, redis]));
      const { nodes, count: rows, rowBytes } = plan;
      const about = rival && { address: server.address, version: rival.version, replicas: rival.replicas };
      await printJson({ nodes, rows, rowBytes, tablemesh, redis, server: about, differences: rival?.differences });
    });
}

function resultsOf(rounds: readonly Figures[]): Results {
  const results: Results = {};
  for (const name of NAMES) {
    const values = rounds.flatMap((figures) => figures[name] ?? []);
    const [min, max, unit] = [Math.min(...values), Math.max(...values), MEASURES[name][1]];
    if (values.length > 0) results[name] = { median: median(values), min, max, unit };
  }
  return results;
}

function cellsOf(spread: Spread | undefined): string[] {
  if (!spread) return ['', ''];
  const { unit, min, max } = spread;
  if (unit === 'bytes') return [formatBytes(Math.round(spread.median)), ''];
  const show = (value: number): string => value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
  return [`${show(spread.median)} ${unit}`, `${show(min)} to ${show(max)}`];
}

function reportOf(plan: Plan, ours: Results, [rival, theirs]: [RedisBench?, Results?] = []): string[] {
  const source = plan.own ? `made of ${count(plan.own.count, 'row')} of yours` : 'of sessions';
  const titles = ['WORK', 'TABLEMESH', 'RANGE', ...(rival ? ['REDIS', 'RANGE'] : [])];
  const rows = NAMES.map((name) => [
    MEASURES[name][0],
    ...cellsOf(ours[name]),
    ...(theirs ? cellsOf(theirs[name]) : []),
  ]);
  return [
    `${count(plan.nodes, 'node')} on ${count(availableParallelism(), 'core')}, Node ${process.versions.node}.`,
    `A table ${source}: ${count(plan.count, 'row')} of ${formatBytes(plan.rowBytes)}. Medians of ${ROUNDS} rounds.`,
    '',
    ...new Columns(titles, ['TABLEMESH', 'REDIS']).lines(rows),
    '',
    'The nodes are on one host. Between hosts, a write and a join also pay for the network and for TLS.',
    ...(rival ? ['', 'What differs:', ...rival.differences.map((line) => `- ${line}`)] : []),
  ];
}
