import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { AtomicFleet, atomicChaos, SETUPS } from './atomic.js';
import { chaos } from './chaos.js';
import { runEtcd } from './etcd.js';
import { Fleet } from './fleet.js';

const USAGE = `Usage: npm run chaos -- [--seconds N | --minutes N] [--seed N] [--trace] [--atomic [--setup ${Object.keys(SETUPS).join('|')}]]`;

function readArguments() {
  const [text, flag] = [{ type: 'string' }, { type: 'boolean' }];
  const { values } = parseArgs({
    options: { seconds: text, minutes: text, seed: text, trace: flag, atomic: flag, setup: text },
  });
  const seconds = Number(values.seconds ?? (values.minutes ?? 1) * 60);
  const seed = Number(values.seed ?? randomInt(2 ** 31));
  if (values.seconds && values.minutes) throw new Error('Give --seconds or --minutes, not both.');
  if (!(seconds > 0 && Number.isFinite(seconds))) throw new Error('The time must be a number above 0.');
  if (!Number.isSafeInteger(seed) || seed < 0) throw new Error('The seed must be a whole number.');
  if (values.setup && !values.atomic) throw new Error('--setup goes with --atomic.');
  const { setup = 'default' } = values;
  if (!Object.hasOwn(SETUPS, setup)) throw new Error(`There is no set-up named ${setup}.`);
  return { seconds, seed, setup, atomic: values.atomic, print: values.trace ? console.log : undefined };
}

let options;
try {
  options = readArguments();
} catch (error) {
  console.error(`${error.message}\n${USAGE}`);
  process.exit(2);
}

const etcdHosts = options.setup === 'etcd' ? await runEtcd() : undefined;
const fleet = options.atomic ? new AtomicFleet(options.setup, etcdHosts) : new Fleet();
// A frozen process would not notice that its parent is gone.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => fleet.end().finally(() => process.exit(1)));

console.log(`Five processes for ${options.seconds} s, seed ${options.seed}`);
if (options.atomic) {
  const { broken, ...counts } = await atomicChaos(options, fleet);
  console.log(JSON.stringify(counts), `\n${broken.join('\n') || 'Passed'}`);
  process.exit(broken.length > 0 ? 1 : 0);
}
const { writes, deletes, flushed, faults, checks, failures, passed } = await chaos({ ...options, fleet });
console.log(`Writes: ${writes}, of which ${deletes} were deletes and ${flushed} were flushed to two nodes or more`);
const kinds = Object.entries(faults).map(([name, count]) => `${name} ${count}`);
console.log(`Faults: ${kinds.join(', ')}`);
for (const { when, rows, diverged, lost, revived, invented, outlived, outranked, audited } of checks) {
  console.log(`Checked ${when}: ${rows} rows on five nodes`);
  console.log(`  flushed writes lost: ${lost.length}, deleted rows revived: ${revived.length}`);
  console.log(`  rows never written: ${invented.length}, rows that diverge: ${diverged}`);
  console.log(`  allowed: ${outlived} unsynced writes outlasted a tombstone, and an audit settled ${audited} rows`);
  console.log(`  at the edge: ${outranked} flushed writes lost to a run whose clock was ahead, and that met nobody`);
  for (const row of [...lost, ...revived, ...invented].slice(0, 5)) console.log(`  ${JSON.stringify(row)}`);
}
for (const failure of failures) console.log(`Failure: ${failure}`);
console.log(
  passed
    ? 'Passed'
    : `FAILED. The same faults again: npm run chaos -- --seconds ${options.seconds} --seed ${options.seed}`,
);
process.exitCode = passed ? 0 : 1;
