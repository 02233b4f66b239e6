import fc from 'fast-check';
import { TablemeshError } from 'tablemesh';
import { expect, test } from 'vitest';
import { realRuntime } from '../../dist/base/real-runtime.js';
import { DEFAULT_SETTINGS } from '../../dist/base/settings.js';
import { ByteReader } from '../../dist/codec/byte-reader.js';
import { ByteWriter } from '../../dist/codec/byte-writer.js';
import { plainEntry } from '../../dist/codec/entry.js';
import { decodeMessage, encodeMessage } from '../../dist/codec/messages.js';
import { readRecords } from '../../dist/codec/records.js';
import { ValueDecoder } from '../../dist/codec/value-decoder.js';
import { ValueEncoder } from '../../dist/codec/value-encoder.js';
import { Replica } from '../../dist/replica/replica.js';
import { DESCRIPTORS } from '../../dist/tables/descriptors.js';
import { SEED, spell, values } from './arbitraries.js';
import { largestAllocation, mutations } from './mutations.js';
import { refusal, saying } from './refusals.js';
import { fromHex, MESSAGES, RECORDS, readRun, writeRun } from './samples.js';

const RUNS = Number(process.env.FUZZ_RUNS ?? 3000);
const encoder = new ValueEncoder();
const decoder = new ValueDecoder();

/** Each changed input is refused as `MALFORMED`, or else what `read` made of it passes `check`. Both must happen. */
async function fuzz(inputs, read, check) {
  const counts = { refused: 0, taken: 0 };
  const property = fc.property(fc.constantFrom(...inputs), mutations, (input, mutate) => {
    let result;
    try {
      result = read(mutate(input));
    } catch (error) {
      if (!(error instanceof TablemeshError) || error.code !== 'MALFORMED') throw error;
      counts.refused++;
      return;
    }
    counts.taken++;
    check(result);
  });
  expect(await largestAllocation(() => fc.assert(property, { seed: SEED, numRuns: RUNS }))).toBeLessThan(64 * 1024);
  expect(Math.min(counts.refused, counts.taken)).toBeGreaterThan(RUNS / 50);
}

function readValue(bytes) {
  const out = new ByteWriter();
  out.blob(bytes);
  return new ByteReader(out.written()).packed();
}

function expectStorable(packed) {
  const value = decoder.frozen(packed);
  expect(spell(decoder.mutable(encoder.encode(value, 't')))).toBe(spell(value));
}

test('a changed value is refused, or decodes to one that can be stored', () => {
  const inputs = fc
    .sample(values, { seed: SEED, numRuns: 200 })
    .map((value) => Buffer.from(encoder.encode(value, 't'), 'latin1'));
  return fuzz(inputs, readValue, expectStorable);
});

test('a changed message is refused, or is one that could have been sent', () => {
  const inputs = MESSAGES.map(([, hex]) => fromHex(hex));
  return fuzz(inputs, decodeMessage, (message) => expect(decodeMessage(encodeMessage(message))).toEqual(message));
});

test('a changed run of records is refused, or is one that could have been written', () => {
  const inputs = RECORDS.flatMap((_, at) => [RECORDS.slice(at), RECORDS.slice(at, at + 1)]);
  return fuzz(
    inputs.map((records) => writeRun(records.map(([record]) => record))),
    readRun,
    (records) => {
      expect(readRun(writeRun(records))).toEqual(records);
      for (const [kind, , entry] of records) if (kind === 'entry' && entry.value) expectStorable(entry.value);
    },
  );
});

test('a changed run that is taken into pages as bytes gives the rows that its entries give', () => {
  const head = { name: 't', type: 'table', max: 0, maxBytes: 0 };
  const keys = ['k', 'é', 0, 1, -1, 200, 0.5, 2 ** 31, 'ключ', 'Ā', '\ud800', 'k'.repeat(128), '', 'k', 1];
  const entries = fc.sample(values, { seed: SEED, numRuns: 60 }).map((value, at) => {
    const entry = plainEntry(
      keys[(at >> 2) + (at % 2)] ?? 'k',
      encoder.encode(value, 't'),
      at % 2 ? 4e12 : 0,
      at + 1,
      1 + (at % 2),
      at % 4,
    );
    return ['entry', head, entry];
  });
  const held = (run, asBytes) => {
    const replica = new Replica(realRuntime, DEFAULT_SETTINGS, DESCRIPTORS, false);
    const sink = { entry: (...given) => replica.apply(...given), marks() {}, drop() {}, seen() {}, clock() {} };
    try {
      readRecords(run, asBytes ? { ...sink, raw: (...given) => replica.applyRaw(...given) } : sink);
      return [...replica.stores()].flatMap((store) => [...store.rows.keys()].flatMap((key) => store.entriesOf(key)));
    } finally {
      replica.close();
    }
  };
  return fuzz(
    Array.from({ length: 15 }, (_, at) => writeRun(entries.slice(4 * at, 4 * at + 4))),
    (run) => [run, held(run, true)],
    ([run, rows]) => {
      expect(rows).toEqual(held(run, false));
      for (const { value } of rows) if (value) expectStorable(value);
    },
  );
});

test.each([
  [5, ['0405', '048500', '060000000000001440']],
  [0, ['0400', '0500', '060000000000000080']],
  ['é', ['81e9', '0701e9', '0802c3a9', '0902e900']],
  ['Ā', ['0802c480', '088200c480', '09020001']],
  ['Ā\ufffd', ['0805c480efbfbd', '0803c480ff']],
])('every spelling of the key %j leads to one row', (key, spellings) => {
  const head = { name: 't', type: 'table', max: 0, maxBytes: 0 };
  const replica = new Replica(realRuntime, DEFAULT_SETTINGS, DESCRIPTORS, false);
  const sink = { entry: (...given) => replica.apply(...given), raw: (...given) => replica.applyRaw(...given) };
  for (const [at, spelling] of spellings.entries()) {
    const run = writeRun([['entry', head, plainEntry('KEY', encoder.encode(at, 't'), 0, at + 1, 1)]]);
    readRecords(fromHex(run.toString('hex').replace('834b4559', spelling)), sink);
    expect([[...replica.store(head).rows.keys()], replica.store(head).get(key)]).toEqual([[key], at]);
  }
});

test.each(['07', '08', '09', '0a', '0b', '0d', '0e', '0f', '10', '11', '12'])(
  'a value of tag %s that claims 2 GiB is refused before anything is made of it',
  async (tag) => {
    const read = () => expect(refusal(() => readValue(fromHex(`${tag} ffffffff07 8101`))).code).toBe('MALFORMED');
    expect(await largestAllocation(read)).toBeLessThan(1024);
  },
);

test('a value nested 100,000 deep is refused without using up the stack', () => {
  const bytes = fromHex(`${'0f01'.repeat(100_000)}01`);
  expect(refusal(() => readValue(bytes))).toMatchObject(saying('MALFORMED', 'nested too deeply'));
});
