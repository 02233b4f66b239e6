import { readFileSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { BROKEN_RULES as ATOMIC_RULES } from './atomic/broken-rules.js';
import { BROKEN_RULES } from './broken-rules.js';
import { edit } from './edit.js';
import { FAULTS } from './faults.js';
import { simulate, World } from './world.js';

const YEAR = 365 * 86_400_000;

test('the promises hold for 100 seeds from 1', async () => {
  let writes = 0;
  for (let seed = 1; seed <= 100; seed++) {
    writes += simulate(seed).writes;
    await setImmediate();
  }
  expect(writes).toBeGreaterThan(1000);
});

test('a session that a lone jump of the clock ended is not missed for the note of its cut', () => {
  const plan = { nodes: 2, keys: 1, tables: ['sessions'], faults: [], clocks: 'one wrong', jitterMs: 1 };
  const world = new World(1, undefined, plan);
  const {
    hosts,
    ledgers: [ledger],
    network,
    scheduler,
  } = world;
  const [elder, lone] = hosts;
  const [key] = ledger.keys;
  // No node writes of its own accord.
  world.healed = true;
  lone.skewMs = -20 * YEAR;
  FAULTS.cut(world, elder, lone);
  for (const host of hosts) {
    world.start(host);
    scheduler.advance(10_000);
  }

  const { run } = lone;
  const sessions = ledger.open(run);
  const saved = sessions.save(key, new Map([['cookie', '1']]), undefined, run.now() + 30 * YEAR);
  ledger.record(run, { kind: 'save', key, deadline: saved.deadline, carried: [], isNew: true });
  const until = run.now() + 30 * YEAR;
  const { deadline, cut } = sessions.save(key, new Map([['cookie', '2']]), saved, run.now() + 60_000, {
    cutUntil: until,
  });
  ledger.record(run, { kind: 'save', key, deadline, cut, until, cuts: true, carried: [] });
  world.setClock(lone, 0);
  scheduler.advance(1000);
  network.heal();
  scheduler.advance(10_000);

  expect([world.counts.restamps, sessions.read(key)]).toEqual([1, undefined]);
  for (const host of hosts) world.check(host.run);
});

test('a seed replays line for line', () => {
  const [first, second] = [[], []];
  simulate(7, (line) => first.push(line));
  simulate(7, (line) => second.push(line));
  expect(first.length).toBeGreaterThan(50);
  expect(second).toEqual(first);
});

test('each edit that breaks a rule still fits the code', () => {
  for (const [rule, edits] of Object.entries({ ...BROKEN_RULES, ...ATOMIC_RULES })) {
    for (let at = 0; at < edits.length; at += 3) {
      const code = readFileSync(new URL(`../../dist/${edits[at]}.js`, import.meta.url), 'utf8');
      expect.soft(() => edit(code, edits[at + 1], edits[at + 2]), rule).not.toThrow();
    }
  }
});
