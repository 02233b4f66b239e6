import { randomInt } from 'node:crypto';
import { expect, test } from 'vitest';
import { afterVarint } from '../../dist/codec/bytes.js';
import { readKey } from '../../dist/codec/key.js';
import { RawEntry } from '../../dist/codec/raw-entry.js';
import { ValueEncoder } from '../../dist/codec/value-encoder.js';
import { Slabs } from '../../dist/storage/slabs.js';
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

/** Slabs so small that most pages are cut from one. Their timers run when the test says. */
function smallSlabs(timers = []) {
  const runtime = { after: (_, run) => timers.push(run), defer: (run) => timers.push(run) };
  return new Slabs(runtime, { leastBytes: 1024, mallocBytes: 4096, slabBytes: 2 ** 20 });
}

/** Slots and a plain Map, given the same calls. */
class Pair {
  timers = [];
  slots = new Slots(smallSlabs(this.timers));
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
    this.frozen.push({ frozen: this.slots.freeze(), end: this.slots.end, expected: new Map(this.map) });
  }

  /** The slots that stay keep their numbers. */
  retain(stays) {
    const { slots, map } = this;
    const [end, expected] = [slots.end, new Map(map)];
    for (const key of map.keys()) if (!stays()) map.delete(key);
    const numbers = () => Array.from(map.keys(), (key) => slots.find(key));
    const kept = numbers();
    this.frozen.push({ frozen: slots.retain(kept.toReversed()), end, expected });
    expect([numbers(), slots.size]).toEqual([kept, map.size]);
  }

  check() {
    const held = Array.from(this.rows, ([key, slot]) => [key, this.slots.valueAt(slot)]);
    expect(JSON.stringify(held) === JSON.stringify([...this.map])).toBe(true);
    expect(held.every(([key]) => this.slots.keyAt(this.rows.get(key)) === key)).toBe(true);
    for (const { frozen, end, expected } of this.frozen.splice(0)) {
      const raw = new RawEntry();
      for (let slot = 0; slot < end; slot++) {
        if (!frozen.read(slot, raw)) continue;
        const { bytes } = raw.source;
        const key = readKey(bytes, raw.keyAt);
        if (expected.get(key) !== bytes.toString('latin1', afterVarint(bytes, raw.valueAt), raw.valueEnd)) break;
        expected.delete(key);
      }
      expect(expected.size).toBe(0);
      frozen.end();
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
        if (random.chance(0.05)) pair.timers.shift()?.();
        if (random.chance(0.1 / keys)) pair.retain(() => random.chance(0.4));
        if (slots.sparse && random.chance(0.01)) {
          slots.compact();
          compactions++;
        }
      }
      pair.check();
      if (setShare !== 0.7) continue;
      pair.freeze();
      pair.retain(() => random.chance(0.01));
      pair.check();
      pair.retain(() => false);
    }
    expect(compactions).toBeGreaterThan(0);
  },
);

test('what cannot be a key is not found, and -0 is 0', () => {
  const slots = new Slots(smallSlabs());
  const slot = slots.add(0, 'v');
  const found = [-0, undefined, null, Number.NaN, Infinity, {}, 0n, '0', 'k'.repeat(1e6)].map((key) => slots.find(key));
  expect(found).toEqual([slot, ...Array(8).fill(-1)]);
});

test('a value that may be a secret is overwritten as it leaves, but not in a dump that began before', () => {
  const slots = new Slots(smallSlabs());
  slots.keepSecret();
  const [kept, replaced, freed] = ['kept', 'replaced', 'freed'].map((key) => slots.add(key, 'secret'));
  for (const slot of [kept, replaced, freed]) slots.order.add(slot);
  const [raw, dumped] = [new RawEntry(), new RawEntry()];
  const pages = new Set([kept, replaced, freed].map((slot) => slots.readRaw(slot, raw) ?? raw.source.bytes));
  slots.freeze().read(freed, dumped);
  slots.setValue(replaced, 'a longer one');
  slots.free(freed);
  expect(
    Buffer.concat([...pages])
      .toString('latin1')
      .match(/secret/g),
  ).toHaveLength(1);
  expect(dumped.source.bytes.toString('latin1', dumped.valueAt + 1, dumped.valueEnd)).toBe('secret');
});

test('a slab is given back once its rows have gone or been moved, but not while a dump reads it', () => {
  const pair = new Pair();
  const { slots, timers } = pair;
  const raw = new RawEntry();
  const slabs = new Set();
  const mapped = () => {
    while (timers.length > 0) timers.shift()();
    for (const slot of slots.order) slabs.add(slots.readRaw(slot, raw) ?? raw.source.bytes.buffer);
    return [...slabs].filter(({ byteLength }) => byteLength === 2 ** 20).length;
  };
  for (let key = 0; key < 10_000; key++) pair.set(key, String(key).padEnd(1000), true);
  const full = mapped();
  pair.freeze();
  for (let key = 0; key < 10_000; key++) if (key % 100 > 0) pair.delete(key);
  expect([full >= 10, mapped() >= full]).toEqual([true, true]);
  pair.check();
  expect(mapped()).toBe(1);
  pair.check();
  pair.retain(() => false);
  pair.check();
  expect(mapped()).toBe(0);
});
