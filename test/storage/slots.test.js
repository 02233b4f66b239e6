import { randomInt } from 'node:crypto';
import { expect, test } from 'vitest';
import { afterVarint } from '../../dist/codec/bytes.js';
import { RawEntry } from '../../dist/codec/raw-entry.js';
import { ValueEncoder } from '../../dist/codec/value-encoder.js';
import { readKey } from '../../dist/storage/key-bytes.js';
import { Rows, Slots } from '../../dist/storage/slots.js';
import { Random } from '../simulator/random.js';

const SEED = Number(process.env.SEED ?? randomInt(2 ** 31));
const ODD_KEYS = [
  '',
  '0',
  0,
  -1,
  0.5,
  2 ** 31,
  -(2 ** 53),
  'é',
  'ключ',
  '\ud800',
  '\ud801',
  'k'.repeat(127),
  'k'.repeat(128),
];

const ENCODER = new ValueEncoder();

/** Slots and a plain Map, given the same calls. */
class Pair {
  slots = new Slots();
  rows = new Rows(this.slots);
  map = new Map();
  /** Pairs of iterators that were begun together, and views that were frozen with what they must show. */
  iterators = [];
  frozen = [];

  set(key, value, asBytes) {
    const slot = this.slots.find(key);
    const packed = ENCODER.encode(value, 't');
    const raw = asBytes && ENCODER.encodeRaw(value, 't', key);
    if (raw && this.slots.findRaw(raw) !== slot) throw new Error(`The bytes of ${key} lead to another slot.`);
    if (slot < 0) this.slots.order.add(raw ? this.slots.addRaw(raw) : this.slots.add(key, packed));
    else if (raw) this.slots.setRaw(slot, raw);
    else this.slots.setValue(slot, packed);
    this.map.set(key, packed);
  }

  delete(key) {
    const slot = this.slots.find(key);
    if (slot >= 0 !== this.map.delete(key)) throw new Error(`Only one of them held ${key}.`);
    if (slot >= 0) this.slots.free(slot);
  }

  freeze() {
    this.frozen.push({ read: this.slots.freeze(), end: this.slots.end, expected: new Map(this.map) });
  }

  check() {
    const held = Array.from(this.rows, ([key, slot]) => [key, this.slots.valueAt(slot)]);
    expect(JSON.stringify(held) === JSON.stringify([...this.map])).toBe(true);
    expect(held.every(([key]) => this.slots.keyAt(this.rows.get(key)) === key)).toBe(true);
    for (const { read, end, expected } of this.frozen.splice(0)) {
      const raw = new RawEntry();
      for (let slot = 0; slot < end; slot++) {
        if (!read(slot, raw)) continue;
        const { bytes } = raw.source;
        const key = readKey(bytes, raw.keyAt);
        if (expected.get(key) !== bytes.toString('latin1', afterVarint(bytes, raw.valueAt), raw.valueEnd)) break;
        expected.delete(key);
      }
      expect(expected.size).toBe(0);
    }
  }
}

test.each([10, 1500, 40_000])(
  `up to %i keys behave as a Map's, through growth and compaction (SEED=${SEED})`,
  (keys) => {
    const random = new Random(SEED + keys);
    const pair = new Pair();
    const { slots, map } = pair;
    const keyOf = (index) => ODD_KEYS[index] ?? (index % 3 ? `key ${index}` : index);
    let compactions = 0;
    for (const setShare of [0.9, 0.5, 0.02, 0.7, 0.01, 0.9]) {
      for (let step = 0; step < 3000 + 3 * keys; step++) {
        const key = keyOf(random.below(keys));
        const size = random.chance(0.001) ? 40_000 : random.pick([8, 8, 100, 300]);
        if (random.chance(setShare)) pair.set(key, `${step}ÿ`.padEnd(size, 'x'), random.chance(0.5));
        else pair.delete(key);
        if (random.chance(1 / keys)) pair.iterators.push([pair.rows.keys(), map.keys()]);
        if (random.chance(0.3 / keys)) pair.freeze();
        const [own, model] = random.pick(pair.iterators) ?? [];
        if (own && random.chance(0.3) && own.next().value !== model.next().value)
          throw new Error('An iterator differs.');
        if (slots.sparse) {
          slots.compact();
          compactions++;
        }
      }
      pair.check();
      if (setShare !== 0.7) continue;
      pair.freeze();
      slots.clear();
      map.clear();
    }
    expect(compactions > 0).toBe(keys > 1024);
  },
);

test('what cannot be a key is not found, and -0 is 0', () => {
  const slots = new Slots();
  const slot = slots.add(0, 'v');
  const found = [-0, undefined, null, Number.NaN, Infinity, {}, 0n, '0', 'k'.repeat(1e6)].map((key) => slots.find(key));
  expect(found).toEqual([slot, ...Array(8).fill(-1)]);
});

test('a value that may be a secret is overwritten as it leaves, but not in a dump that began before', () => {
  const slots = Object.assign(new Slots(), { wipes: true });
  const [kept, replaced, freed] = ['kept', 'replaced', 'freed'].map((key) => slots.add(key, 'secret'));
  for (const slot of [kept, replaced, freed]) slots.order.add(slot);
  const [raw, dumped] = [new RawEntry(), new RawEntry()];
  const pages = new Set([kept, replaced, freed].map((slot) => slots.readRaw(slot, raw) ?? raw.source.bytes));
  slots.freeze()(freed, dumped);
  slots.setValue(replaced, 'a longer one');
  slots.free(freed);
  expect(
    Buffer.concat([...pages])
      .toString('latin1')
      .match(/secret/g),
  ).toHaveLength(1);
  expect(dumped.source.bytes.toString('latin1', dumped.valueAt + 1, dumped.valueEnd)).toBe('secret');
});
