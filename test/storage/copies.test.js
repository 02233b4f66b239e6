import { randomInt } from 'node:crypto';
import { expect, test } from 'vitest';
import { Cells } from '../../dist/storage/cells.js';
import { Column } from '../../dist/storage/column.js';
import { Heads } from '../../dist/storage/heads.js';
import { Random } from '../simulator/random.js';

const SEED = Number(process.env.SEED ?? randomInt(2 ** 31));
const SLOTS = [0, 1, 30, 700, 4095, 4096, 8192, 32_768, 40_000];

function filledHeads() {
  const heads = new Heads();
  for (let slot = 0; slot <= SLOTS.at(-1); slot++) heads.reserve(slot);
  return heads;
}

test.each([
  ['Column', () => new Column(), [], 0],
  ['Cells', () => new Cells(), [], undefined],
  ['Heads', filledHeads, [1], 0],
])(`a copy of a %s stays as it was, whatever is written later (SEED=${SEED})`, (_, make, field, none) => {
  const random = new Random(SEED);
  for (let round = 0; round < 20; round++) {
    const [original, model] = [make(), new Map()];
    const pairs = [[original, model]];
    for (let step = 0; step < 40; step++) {
      const [slot, value] = [random.pick(SLOTS), random.pick([none, 1 + step])];
      original.set(slot, ...field, value);
      model.set(slot, value);
      if (random.chance(0.2)) pairs.push([original.copy(), new Map(model)]);
    }
    for (const [copy, then] of pairs)
      expect(SLOTS.map((slot) => copy.get(slot, ...field))).toEqual(SLOTS.map((slot) => then.get(slot) ?? none));
  }
});
