// npm run simulate -- [--seeds 1000] [--from 1] [--keep-going], or --seed N [--trace] to replay one.
import { setImmediate } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { simulate } from './world.js';

function usage(problem) {
  console.error(`${problem}\nUsage: npm run simulate -- [--seeds N] [--from N] [--keep-going] | --seed N [--trace]`);
  process.exit(2);
}

function options() {
  const [text, flag] = [{ type: 'string' }, { type: 'boolean' }];
  try {
    return parseArgs({ options: { seeds: text, from: text, seed: text, trace: flag, 'keep-going': flag } }).values;
  } catch (error) {
    return usage(error.message);
  }
}

const given = options();
const first = Number(given.seed ?? given.from ?? 1);
const seeds = Number(given.seed ? 1 : (given.seeds ?? 1000));
if (!Number.isSafeInteger(first) || !Number.isSafeInteger(seeds) || seeds < 1) usage('Seeds are whole numbers.');

// The faults make many errors, and their stacks cost a twentieth of the time.
if (!given.seed) Error.stackTraceLimit = 0;

const totals = { writes: 0, faults: 0, starts: 0, restamps: 0, judged: 0 };
let played = 0;
let failed = 0;
while (played < seeds && (failed === 0 || given['keep-going'])) {
  try {
    const counts = simulate(first + played, given.trace ? console.log : undefined);
    for (const name of Object.keys(totals)) totals[name] += counts[name];
  } catch (error) {
    failed++;
    console.log(given.trace ? error : error.message);
  }
  if (++played % 5000 === 0) console.error(`${played} of ${seeds} seeds, ${failed} failed`);
  await setImmediate();
}
const { writes, faults, starts, restamps, judged } = totals;
const counts = `${writes} writes, ${judged} of them judged by true time, ${faults} faults, ${starts} starts, ${restamps} restamps`;
console.log(`${played} seeds from ${first}: ${failed} failed (${counts})`);
process.exitCode = failed > 0 ? 1 : 0;
