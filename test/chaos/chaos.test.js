import { expect, test } from 'vitest';
import { Ledger } from './ledger.js';

/** A ledger of writes to key 0, ten milliseconds apart, as `[deletes, copies, run]`. The ids count from 1. */
function ledgerOf(...steps) {
  let deletes;
  const random = { below: () => 0, chance: (probability) => probability === 0.5 && deletes };
  const ledger = new Ledger(random, { tombstoneMs: 100, nodes: 5 });
  for (const [index, step] of steps.entries()) {
    [deletes] = step;
    const batch = ledger.plan(1, index * 10);
    ledger.made(batch, index * 10, step[2]);
    ledger.acknowledged(batch, step[1], index * 10);
  }
  return ledger;
}

const [SET, DELETE] = [false, true];

test.each([
  ['a flushed write that is held', [[SET, 2]], 1, []],
  ['a flushed write that is gone', [[SET, 2]], undefined, ['lost']],
  ['a write with one copy that is gone', [[SET, 1]], undefined, []],
  [
    'an older write over a flushed one',
    [
      [SET, 1],
      [SET, 3],
    ],
    1,
    ['lost'],
  ],
  [
    'a synced write over a flushed delete',
    [
      [SET, 5],
      [DELETE, 2],
    ],
    1,
    ['revived'],
  ],
  [
    'an unsynced write over a flushed delete',
    [
      [SET, 2],
      [DELETE, 2],
    ],
    1,
    [],
  ],
  ['a row that nobody wrote', [[SET, 1]], 7, ['invented']],
])('the ledger judges %s', (_, steps, id, faults) => {
  const ledger = ledgerOf(...steps);
  const found = ledger.check({ rows: new Map(id ? [[0, id]] : []), total: steps.length });
  expect(['lost', 'revived', 'invented'].filter((kind) => found[kind].length > 0)).toEqual(faults);
});

test('the ledger judges a counter that is short of its flushed adds, or past all of them', () => {
  const check = (total) => ledgerOf([SET, 2], [SET, 1]).check({ rows: new Map([[0, 2]]), total });
  expect([0, 1, 2, 3].map(check).map(({ lost, invented }) => lost.length + invented.length)).toEqual([1, 0, 0, 1]);
});

test.each([
  [true, { lost: [], outranked: 1 }],
  [false, { lost: [{ key: 0 }], outranked: 0 }],
])('an older write that wins is counted apart only if its run ended ahead and alone: %s', (endsAheadAlone, found) => {
  const ledger = ledgerOf([SET, 1, { endsAheadAlone }], [SET, 3, {}]);
  expect(ledger.check({ rows: new Map([[0, 1]]), total: 2 })).toMatchObject(found);
});
