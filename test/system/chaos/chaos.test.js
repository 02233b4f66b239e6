import { expect, test } from 'vitest';
import { chaos } from '../../chaos/chaos.js';

test('five processes lose and revive nothing under real faults (seed 1)', { timeout: 900_000 }, async () => {
  const kinds = ['kill', 'freeze', 'cut one off', 'split', 'rolling restart', 'wrong clock'];
  const report = await chaos({ seed: 1, kinds });
  expect(report.failures).toEqual([]);
  const clean = { lost: [], revived: [], invented: [], diverged: 0 };
  expect(report.checks).toMatchObject([clean, clean]);
  expect(Object.keys(report.faults).sort()).toEqual(kinds.sort());
  expect(report.passed).toBe(true);
});
