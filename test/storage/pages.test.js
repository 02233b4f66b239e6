import { expect, test } from 'vitest';
import { Cells } from '../../dist/storage/cells.js';
import { Column } from '../../dist/storage/column.js';

const SLOTS = [70_000, 0, 7, 8, 8191, 8192, 32_767, 32_768, 200_000];

test.each([
  [Column, 0],
  [Cells, undefined],
])('%o holds what was set on any page, through a copy and a renumbering', (Kind, unset) => {
  const pages = new Kind();
  for (const slot of SLOTS) pages.set(slot, slot + 0.5);
  const copy = pages.copy();
  pages.set(8192, unset);
  pages.keep([200_000, 9, 8192, 7], [0, 1, 2, 3]);

  expect(SLOTS.map((slot) => copy.get(slot))).toEqual(SLOTS.map((slot) => slot + 0.5));
  expect([9, 8193, 100_000, 900_000].map((slot) => copy.get(slot))).toEqual([unset, unset, unset, unset]);
  expect([0, 1, 2, 3, 70_000].map((slot) => pages.get(slot))).toEqual([200_000.5, unset, unset, 7.5, unset]);
});
