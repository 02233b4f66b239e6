// npm run simulate -- [--seeds 1000] [--from 1] [--keep-going], or --seed N [--trace] to replay one.
// With --atomic the nodes make atomic calls.
import { setImmediate } from 'node:timers/promises';
import { parseArgs } from 'node:util';

function usage(problem) {
  console.error(
    `${problem}\nUsage: npm run simulate -- [--atomic] [--seeds N] [--from N] [--keep-going] | --seed N [--trace]`,
  );
  process.exit(2);
}

function options() {
  const [text, flag] = [{ type: 'string' }, { type: 'boolean' }];
  try {
    return parseArgs({
      options: { seeds: text, from: text, seed: text, trace: flag, atomic: flag, 'keep-going': flag },
    }).values;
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

const { simulate } = await import(given.atomic ? './atomic/world.js' : './world.js');
const totals = {};
let played = 0;
let failed = 0;
while (played < seeds && (failed === 0 || given['keep-going'])) {
  try {
    const counts = await simulate(first + played, given.trace ? console.log : undefined);
    for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count;
  } catch (error) {
    failed++;
    console.log(given.trace ? error : error.message);
  }
  if (++played % 5000 === 0) console.error(`${played} of ${seeds} seeds, ${failed} failed`);
  await setImmediate();
}
const counts = Object.entries(totals)
  .map(([name, count]) => `${name} ${count}`)
  .join(', ');
console.log(`${played} seeds from ${first}: ${failed} failed (${counts})`);
process.exitCode = failed > 0 ? 1 : 0;
