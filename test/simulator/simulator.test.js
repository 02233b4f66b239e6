import { readFileSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { BROKEN_RULES as ATOMIC_RULES } from './atomic/broken-rules.js';
import { BROKEN_RULES } from './broken-rules.js';
import { simulate } from './world.js';

test.each([1, 101, 201, 301])('the promises hold for 100 seeds from %i', async (first) => {
  let writes = 0;
  for (let seed = first; seed < first + 100; seed++) {
    writes += simulate(seed).writes;
    await setImmediate();
  }
  expect(writes).toBeGreaterThan(1000);
});

test('a row that a wrong clock swept, and a reconcile then dropped, is not sent back for ever', () => {
  expect(simulate(54_398).writes).toBeGreaterThan(0);
});

test('a session that a lone jump of the clock ended is not missed for the note of its cut', () => {
  expect(simulate(15_397).restamps).toBe(1);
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
      expect.soft(code.split(edits[at + 1]).length - 1, rule).toBe(1);
    }
  }
});
