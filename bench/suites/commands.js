import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { startCluster } from '../../dist/cli/bench/cluster.js';
import { timed } from '../../dist/cli/bench/measure.js';
import { SECRET } from '../harness/servers.js';
import { counted } from '../report/numbers.js';
import { BULK_ROWS, PAUSE_BOUNDS, watched } from './bulk.js';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
const WEIGH = `data:text/javascript,import { writeFileSync } from 'node:fs';
  process.on('exit', () => writeFileSync(process.env.PEAK_FILE, String(process.resourceUsage().maxRSS)))`;

/** In their order. `diff` fails unless `restore` brought every row back. */
const stepsIn = (folder) => ({
  dump: ['dump', join(folder, 'all.tmd')],
  export: ['export', 'rows', '--output', join(folder, 'rows.csv')],
  clear: ['clear', 'rows', '--yes'],
  restore: ['restore', join(folder, 'all.tmd')],
  diff: ['diff', join(folder, 'all.tmd')],
  scan: ['scan', 'rows', '--largest', '10'],
  drop: ['drop', 'rows', '--yes'],
  import: ['import', 'rows', join(folder, 'rows.csv')],
});
const LABELS = {
  dump: '`dump`',
  restore: '`restore`',
  diff: '`diff`',
  export: '`export` to CSV',
  import: '`import` of CSV',
  scan: '`scan --largest`',
};
const ofMillion = (times) => [{ times, of: ['tablemesh'], at: counted(1e6, 'rows') }];

export const commands = {
  title: 'The command line',
  rows: BULK_ROWS,
  peers: ['tablemesh'],
  measures: {
    ...Object.fromEntries(
      Object.entries(LABELS).map(([name, label]) => [name, { label: `${label}, a row`, unit: 'µs' }]),
    ),
    memory: { label: 'the most memory of a command other than `diff`', unit: 'MB' },
    diffMemory: { label: 'the memory of `diff`', unit: 'MB' },
    pause: { label: "the member's longest pause under those, `clear` and `drop`", unit: 'ms' },
  },
  targets: [
    ...[...Object.keys(LABELS), 'memory'].map((measure) => ({
      measure,
      at: counted(10e6, 'rows'),
      must: ofMillion(1.5),
    })),
    { measure: 'pause', must: PAUSE_BOUNDS.must },
  ],
  async run({ rows, tenfold, compare }) {
    for (const { count, runs } of [{ count: rows }, ...(tenfold ? [{ count: 10 * rows, runs: 1 }] : [])]) {
      await compare(
        { at: counted(count, 'rows'), runs },
        async (entrant) => async () =>
          entrant.scope.during(async (scope) => {
            const start = (inner) => entrant.start(inner, { defaultHeap: true });
            const { writer, address } = await startCluster({ scope, start }, 1, (first) =>
              first.call('load', { count }),
            );
            const folder = scope.folder();
            const env = { TABLEMESH_SECRET: SECRET, TABLEMESH_PEERS: address, PEAK_FILE: join(folder, 'peak') };
            const run = async (args) => {
              const child = scope.spawn(process.execPath, ['--import', WEIGH, MAIN, ...args], { env });
              const ending = await child.ended;
              if (child.exitCode !== 0) throw ending;
            };
            const figures = { memory: 0, diffMemory: 0, pause: 0 };
            for (const [name, args] of Object.entries(stepsIn(folder))) {
              const { ms, pause } = await watched([writer], () => timed(() => run(args)));
              const memory = name === 'diff' ? 'diffMemory' : 'memory';
              if (name in LABELS) figures[name] = (1000 * ms) / count;
              figures[memory] = Math.max(figures[memory], (readFileSync(env.PEAK_FILE, 'utf8') * 1024) / 1e6);
              figures.pause = Math.max(figures.pause, pause);
            }
            return figures;
          }),
      );
    }
  },
};
