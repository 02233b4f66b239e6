import { types } from 'node:util';
import { type ErrorCode, TablemeshError } from '../base/error.js';
import { MAX_DEPTH, MAX_VALUE_BYTES, MIB } from '../base/limits.js';
import { ByteWriter } from './byte-writer.js';
import { type Bytes, bytesOf, putVarint, varintSize } from './bytes.js';
import type { Key, Packed } from './entry.js';
import { describeRow } from './key.js';
import { isPlainObject } from './plain-object.js';
import { RawEntry } from './raw-entry.js';
import * as Tag from './tags.js';

/** Thrown where a value is refused. Each container adds its step on the way out, so the usual path keeps no trail. */
class Refusal {
  readonly trail: { container: object; step: string }[] = [];
  readonly code: ErrorCode;
  readonly reason: string;

  constructor(code: ErrorCode, reason: string) {
    this.code = code;
    this.reason = reason;
  }
}

const MAX_PATH_STEPS = 12;
const MAX_SHAPE_BYTES = 1024;

/** Turns plain data into bytes that read back exactly, and refuses everything else. */
export class ValueEncoder {
  readonly #out = new ByteWriter();
  readonly #raw = new RawEntry();
  #lastNames: readonly string[] = [];
  #lastSpelling: Bytes | undefined;

  /** `table` and `key` only name the value in an error. */
  encode(value: unknown, table: string, key?: Key): Packed {
    // A getter in the value may write to a table, so a call can begin while another is under way.
    const start = this.#out.length;
    this.#root(value, table, key, start);
    return this.#out.takeText(start);
  }

  /** The key and the value as bytes, which are good until the next call. */
  encodeRaw(value: unknown, table: string, key: Key): RawEntry {
    const out = this.#out;
    const keyAt = out.length;
    if (typeof key === 'string') out.text(key);
    else out.number(key);
    const keyEnd = out.length;
    // Room for the value's length.
    out.double(0);
    this.#root(value, table, key, keyAt);
    const raw = this.#raw;
    const size = out.length - keyEnd - 8;
    raw.source = out.space;
    raw.isHashed = false;
    raw.keyAt = keyAt;
    raw.keyEnd = keyEnd;
    raw.valueAt = keyEnd + 8 - varintSize(size);
    raw.valueEnd = out.length;
    putVarint(out.space.bytes, raw.valueAt, size);
    out.truncate(keyAt);
    return raw;
  }

  /** If it fails, what was written from `start` on is taken back. */
  #root(value: unknown, table: string, key: Key | undefined, start: number): void {
    try {
      if (value === undefined) throw new Refusal('INVALID_VALUE', 'it is undefined. Store null, or delete the row');
      this.#value(value, 0, this.#out.length + MAX_VALUE_BYTES);
    } catch (error) {
      this.#out.truncate(start);
      throw error instanceof Refusal ? explain(error, key === undefined ? table : describeRow(table, key)) : error;
    }
  }

  #value(value: unknown, depth: number, end: number): void {
    const out = this.#out;
    if (typeof value === 'string') this.#text(value, end);
    else if (typeof value === 'number') out.number(value);
    else if (typeof value === 'boolean') out.byte(value ? Tag.TRUE : Tag.FALSE);
    else if (value === null) out.byte(Tag.NULL);
    else if (typeof value === 'object') this.#object(value, depth + 1, end);
    else if (value === undefined) out.byte(Tag.UNDEFINED);
    else if (typeof value === 'bigint') this.#bigint(value);
    else throw notPlain(`a ${typeof value}`);
    if (out.length > end) throw tooLarge();
  }

  #text(text: string, end: number): void {
    if (this.#out.length + text.length > end) throw tooLarge();
    this.#out.text(text);
  }

  #bigint(value: bigint): void {
    const hex = (value < 0n ? -value : value).toString(16);
    this.#out.byte(value < 0n ? Tag.NEGATIVE_BIGINT : Tag.BIGINT);
    this.#out.blob(Buffer.from(hex.length % 2 ? `0${hex}` : hex, 'hex'));
  }

  #object(value: object, depth: number, end: number): void {
    const out = this.#out;
    const prototype = Object.getPrototypeOf(value);
    // By name, so that values made in another realm, as under Jest, are accepted.
    const name: unknown =
      prototype === Object.prototype
        ? 'Object'
        : prototype === Array.prototype
          ? 'Array'
          : prototype?.constructor?.name;

    if (prototype === Object.prototype || (name !== 'Array' && isPlainObject(value))) {
      this.#fields(value as Record<string, unknown>, depth, end);
    } else if (name === 'Array' && Array.isArray(value)) {
      if (value.length > MAX_VALUE_BYTES) throw tooLarge();
      this.#items(Tag.ARRAY, value, value, depth, end);
    } else if (types.isDate(value) && (name === 'Date' || isFakeDate(prototype))) {
      out.byte(Tag.DATE);
      out.double(value.getTime());
    } else if (types.isUint8Array(value) && (name === 'Uint8Array' || Buffer.isBuffer(value))) {
      if (out.length + value.length > end) throw tooLarge();
      out.byte(name === 'Uint8Array' ? Tag.UINT8_ARRAY : Tag.BUFFER);
      out.blob(value);
    } else if (name === 'Map' && types.isMap(value)) {
      this.#items(Tag.MAP, value, [...value].flat(), depth, end);
    } else if (name === 'Set' && types.isSet(value)) {
      this.#items(Tag.SET, value, [...value], depth, end);
    } else {
      throw notPlain(name && name !== 'Object' ? `an instance of ${name}` : 'an object with a prototype of its own');
    }
  }

  #fields(value: Record<string, unknown>, depth: number, end: number): void {
    if (depth > MAX_DEPTH) throw tooDeep();
    for (const symbol of Object.getOwnPropertySymbols(value)) {
      if (Object.prototype.propertyIsEnumerable.call(value, symbol))
        throw notPlain('an object with a symbol for a field name');
    }
    const names = Object.keys(value);
    // One call, where reading each field by a name that varies costs a lookup. A getter may have removed a field.
    let values = Object.values(value);
    if (values.length !== names.length) values = names.map((name) => value[name]);
    this.#names(names, depth, end);
    let index = 0;
    try {
      for (; index < names.length; index++) this.#value(values[index], depth, end);
    } catch (error) {
      if (error instanceof Refusal) error.trail.push({ container: value, step: fieldStep(names[index]) });
      throw error;
    }
  }

  /** Rows repeat their shapes, so the bytes of one that came twice in a row are kept. */
  #names(names: readonly string[], depth: number, end: number): void {
    const out = this.#out;
    const repeats = sameNames(this.#lastNames, names);
    if (repeats && this.#lastSpelling) {
      out.part(this.#lastSpelling, 0, this.#lastSpelling.bytes.length);
      return;
    }
    const start = out.length;
    out.byte(Tag.OBJECT);
    out.varint(names.length);
    for (let index = 0; index < names.length; index++) this.#text(names[index], end);
    if (depth > 1 || out.length - start > MAX_SHAPE_BYTES) return;
    this.#lastNames = names;
    this.#lastSpelling = repeats ? bytesOf(out.since(start)) : undefined;
  }

  #items(tag: number, container: object, items: readonly unknown[], depth: number, end: number): void {
    if (depth > MAX_DEPTH) throw tooDeep();
    const count = items.length;
    this.#out.byte(tag);
    this.#out.varint(tag === Tag.MAP ? count / 2 : count);
    let index = 0;
    try {
      for (; index < count; index++) this.#value(items[index], depth, end);
    } catch (error) {
      if (error instanceof Refusal) error.trail.push({ container, step: itemStep(tag, items, index) });
      throw error;
    }
  }
}

/** Fake timers put a subclass in the place of `Date`. Those of Jest, Vitest and Sinon mark it, which outlasts them. */
function isFakeDate(prototype: object): boolean {
  return prototype === Date.prototype || Object.hasOwn(prototype.constructor ?? {}, 'isFake');
}

function sameNames(one: readonly string[], other: readonly string[]): boolean {
  if (one.length !== other.length) return false;
  for (let index = 0; index < one.length; index++) if (one[index] !== other[index]) return false;
  return true;
}

function notPlain(what: string): Refusal {
  return new Refusal('INVALID_VALUE', `it is ${what}. Store plain data`);
}

function tooLarge(): Refusal {
  return new Refusal('LIMIT_EXCEEDED', `the value is over ${MAX_VALUE_BYTES / MIB} MiB. Split it into several rows`);
}

function tooDeep(): Refusal {
  return new Refusal('LIMIT_EXCEEDED', `the value is nested more than ${MAX_DEPTH} deep. Flatten it`);
}

export function fieldStep(name: string): string {
  return /^[A-Za-z_$][\w$]{0,60}$/.test(name) ? `.${name}` : describeRow('', name);
}

function itemStep(tag: number, items: readonly unknown[], index: number): string {
  if (tag !== Tag.MAP) return `[${index}]`;
  const key = items[index - 1];
  if (index % 2 === 1 && (typeof key === 'string' || typeof key === 'number')) return describeRow('', key);
  return `.${index % 2 ? 'values' : 'keys'}()[${index >> 1}]`;
}

/** A cycle shows as a container that stands twice in the trail to the depth or size limit. */
function explain({ code, reason, trail }: Refusal, root: string): TablemeshError {
  const entered = new Set<object>();
  let path = root;
  for (const { container, step } of trail.reverse()) {
    if (entered.has(container)) {
      return new TablemeshError(
        'INVALID_VALUE',
        `Cannot store ${path}: it is a cycle, referring back to a value that holds it. Store plain data.`,
      );
    }
    entered.add(container);
    if (code === 'INVALID_VALUE' || entered.size <= MAX_PATH_STEPS) path += step;
  }
  return new TablemeshError(code, `Cannot store ${path}: ${reason}.`);
}
