import { expect, test } from 'vitest';
import { decodeMessage, encodeMessage, PROTOCOL, STREAMS } from '../../dist/codec/messages.js';
import { ValueDecoder } from '../../dist/codec/value-decoder.js';
import { ValueEncoder } from '../../dist/codec/value-encoder.js';
import { spell } from './arbitraries.js';
import { refusal } from './refusals.js';
import { fromHex, MESSAGES, RECORDS, readRun, VALUES, writeRun } from './samples.js';

test.each(VALUES.map(([value, hex]) => [spell(value).slice(0, 40), value, hex]))(
  '%s keeps its bytes',
  (_, value, hex) => {
    expect(Buffer.from(new ValueEncoder().encode(value, 't'), 'latin1')).toEqual(fromHex(hex));
    expect(spell(new ValueDecoder().mutable(fromHex(hex).toString('latin1')))).toBe(spell(value));
  },
);

test.each(MESSAGES.map(([message, hex]) => [message.kind, message, hex]))('%s keeps its bytes', (_, message, hex) => {
  expect(encodeMessage(message)).toEqual(fromHex(hex));
  expect(decodeMessage(fromHex(hex))).toEqual(message);
});

test('no message lacks a sample', () => {
  const known = Array.from({ length: 256 }, (_, code) => code).filter(
    (code) => !refusalOf(Buffer.from([code]))?.includes('unknown kind'),
  );
  expect(known).toEqual(MESSAGES.map(([, hex]) => fromHex(hex)[0]));
});

test('a run of every kind of record keeps its bytes', () => {
  const records = RECORDS.map(([record]) => record);
  const run = fromHex(RECORDS.map(([, hex]) => hex).join(''));
  expect(writeRun(records).toString('hex')).toBe(run.toString('hex'));
  expect(readRun(run)).toEqual(records);
});

test('the protocol and the streams keep their numbers', () => {
  expect(PROTOCOL).toEqual({ lowest: 2, highest: 3 });
  expect(STREAMS).toEqual(['control', 'events', 'telemetry', 'data', 'writes', 'sync']);
});

test('a later version may add to the end of hello, and of no other message', () => {
  for (const [message, hex] of MESSAGES) {
    const longer = fromHex(`${hex} 00`);
    if (message.kind === 'hello') expect(decodeMessage(longer)).toEqual(message);
    else expect(refusal(() => decodeMessage(longer)).code).toBe('MALFORMED');
  }
});

function refusalOf(bytes) {
  try {
    decodeMessage(bytes);
  } catch (error) {
    return error.message;
  }
}
