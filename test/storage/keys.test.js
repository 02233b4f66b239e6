import { randomInt } from 'node:crypto';
import { expect, test } from 'vitest';
import { KeyQueue } from '../../dist/storage/key-queue.js';
import { KeySets } from '../../dist/storage/key-sets.js';
import { SteadyMap } from '../../dist/storage/steady-map.js';
import { Random } from '../simulator/random.js';

const SEED = Number(process.env.SEED ?? randomInt(2 ** 31));
const sorted = (keys) => [...keys].map(String).sort();

/** Calls `step` with a key and whether to add it, while the keys grow to thousands and shrink to none, twice. */
function churn(step, check) {
  const random = new Random(SEED);
  for (const addShare of [0.9, 0.5, 0.01, 0.9, 0]) {
    for (let left = 20_000; left > 0; left--) {
      const number = random.below(random.chance(0.3) ? 3 : 3000);
      step(number % 2 ? number : `a key of some length ${number}`, random.chance(addShare), random);
    }
    check();
  }
}

test(`a SteadyMap holds what a Map does (SEED=${SEED})`, () => {
  const [map, model] = [new SteadyMap(), new Map()];
  churn(
    (key, adds, random) => {
      const value = random.pick([0, null, 'text']);
      for (const one of [map, model]) adds ? one.set(key, value) : one.delete(key);
      if (map.size !== model.size || map.get(key) !== model.get(key)) throw new Error(`They differ at ${key}.`);
    },
    () => expect(sorted(map)).toEqual(sorted(model.keys())),
  );
});

test(`a KeyQueue keeps the order of use, and the weight (SEED=${SEED})`, () => {
  const [queue, model] = [new KeyQueue(), new Map()];
  churn(
    (key, adds, random) => {
      const weight = model.get(key);
      model.delete(key);
      if (adds && random.chance(0.3)) {
        if (queue.use(key) !== weight) throw new Error(`They differ at ${key}.`);
        if (weight) model.set(key, weight);
      } else if (adds) {
        queue.add(key, model.set(key, 1 + random.below(9)).get(key));
      } else {
        queue.delete(key);
        const [first] = random.chance(0.1) ? model.keys() : [];
        if (model.delete(first) && queue.take() !== first) throw new Error('Another key was the first.');
      }
    },
    () =>
      expect([[...queue], queue.weight]).toEqual([[...model.keys()], [...model.values()].reduce((a, b) => a + b, 0)]),
  );
});

test(`KeySets give the keys of each value (SEED=${SEED})`, () => {
  const [sets, model] = [new KeySets(), new Map()];
  churn(
    (key, adds, random) => {
      if (model.has(key)) sets.remove(model.get(key), key);
      if (adds) sets.add(model.set(key, random.pick([true, undefined, random.below(2000)])).get(key), key);
      else model.delete(key);
    },
    () => {
      const held = [...sets.values()].flatMap((value) => Array.from(sets.keysWith(value), (key) => [key, value]));
      expect([new Map(held), held.length]).toEqual([model, model.size]);
      expect(new Set(sets.values())).toEqual(new Set(model.values()));
    },
  );
});
