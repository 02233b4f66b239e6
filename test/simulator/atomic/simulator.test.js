import { expect, test } from 'vitest';
import { isLinearizable } from './linearizable.js';

const NEVER = Infinity;

test.each([
  [
    'two claims that overlap, of which one wins',
    true,
    [
      ['setNew', 1, 0, 3, false],
      ['setNew', 2, 1, 2, true],
    ],
  ],
  [
    'two claims that both win',
    false,
    [
      ['setNew', 1, 0, 3, true],
      ['setNew', 2, 1, 2, true],
    ],
  ],
  [
    'a read that misses a write that had ended',
    false,
    [
      ['increment', 5, 0, 1, 5],
      ['get', 0, 2, 3, undefined],
    ],
  ],
  [
    'a call in doubt that never happened',
    true,
    [
      ['increment', 5, 0, NEVER],
      ['get', 0, 2, 3, undefined],
    ],
  ],
  [
    'one that happened late',
    true,
    [
      ['increment', 5, 0, NEVER],
      ['get', 0, 2, 3, undefined],
      ['take', 0, 4, 5, 5],
    ],
  ],
  [
    'one that happened twice',
    false,
    [
      ['increment', 5, 0, NEVER],
      ['take', 0, 2, 3, 5],
      ['take', 0, 4, 5, 5],
    ],
  ],
  [
    'one that happened before it began',
    false,
    [
      ['get', 0, 0, 1, 5],
      ['increment', 5, 2, NEVER],
    ],
  ],
])('the checker judges %s', (_, verdict, calls) => {
  const history = calls.map(([op, argument, start, end, result]) => ({ op, argument, start, end, result }));
  expect(isLinearizable(history)).toBe(verdict);
});
