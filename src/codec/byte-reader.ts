import { isUtf8 } from 'node:buffer';
import { malformed } from '../base/error.js';
import { MAX_KEY_BYTES, MAX_VALUE_BYTES } from '../base/limits.js';
import { type Bytes, bytesOf, readLatin1, varintSize } from './bytes.js';
import type { Key, Packed } from './entry.js';
import { readKey } from './key.js';
import * as Tag from './tags.js';
import { afterValues } from './value-check.js';

const { SHORT_TEXT } = Tag;

/** Reads bytes from a peer or a file. Every length is checked against what is there, and a fault throws `MALFORMED`. */
export class ByteReader {
  readonly #bytes: Buffer;
  #at = 0;
  #space: Bytes | undefined;

  constructor(bytes: Buffer) {
    this.#bytes = bytes;
  }

  get done(): boolean {
    return this.#at === this.#bytes.length;
  }

  get at(): number {
    return this.#at;
  }

  get space(): Bytes {
    this.#space ??= bytesOf(this.#bytes);
    return this.#space;
  }

  byte(): number {
    return this.#bytes[this.#advance(1)];
  }

  varint(): number {
    let value = 0;
    for (let shift = 0; shift <= 28; shift += 7) {
      const byte = this.byte();
      if (shift === 28 && byte > 7) break;
      value |= (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    throw malformed('a length is too large');
  }

  /** A double that must be a whole number from 0 to 2^53 - 1: a stamp, an origin or a time. */
  whole(): number {
    const value = this.#double();
    if (!Number.isSafeInteger(value) || value < 0) throw malformed('a number is out of range');
    return value;
  }

  /** A double that must be within 2^53 - 1 of zero. */
  number(): number {
    const value = this.#double();
    if (!(Math.abs(value) <= Number.MAX_SAFE_INTEGER)) throw malformed('a number is out of range');
    return value;
  }

  /** A view of the input, not a copy. */
  blob(): Buffer {
    const start = this.#advance(this.varint());
    return this.#bytes.subarray(start, this.#at);
  }

  text(): string {
    return this.#text(this.byte());
  }

  key(): Key {
    const start = this.#at;
    this.skipKey();
    return readKey(this.#bytes, start);
  }

  /** Checks a key. Returns whether it is spelt as a writer here would, so that equal keys have equal bytes. */
  skipKey(): boolean {
    const tag = this.byte();
    if (tag < SHORT_TEXT) return this.#skipOtherKey(tag);
    this.#advance(tag - SHORT_TEXT);
    return true;
  }

  /** A value, checked through but not decoded, so that decoding it later cannot fail. */
  packed(wasChecked = false): Packed {
    const start = this.skipPacked(wasChecked);
    return readLatin1(this.#bytes, start, this.#at);
  }

  /** Checks one in the same way. Returns where it starts, after its length. */
  skipPacked(wasChecked = false): number {
    const size = this.varint();
    const start = this.#at;
    if (wasChecked) return this.#advance(size);
    if (size > MAX_VALUE_BYTES) throw malformed('a value is too large');
    if (this.#bytes[start] === Tag.UNDEFINED) throw malformed('a value is missing');
    this.#advance(afterValues(this.#bytes, start, 1, 0, 0) - start);
    if (this.#at !== start + size) throw malformed('a value does not match its length');
    return start;
  }

  #double(): number {
    const at = this.#advance(8);
    // To make a view costs more than to read a short message without one.
    return this.#space ? this.#space.view.getFloat64(at, true) : this.#bytes.readDoubleLE(at);
  }

  #skipOtherKey(tag: number): boolean {
    if (tag === Tag.DOUBLE) {
      const key = this.#double();
      if (!Number.isFinite(key)) throw malformed('a key is not finite');
      return !Number.isInteger(key) || Math.abs(key) > Tag.MAX_VARINT;
    }
    const start = this.#at;
    const number = this.varint();
    const isShortest = this.#at - start === varintSize(number);
    if (tag === Tag.INTEGER || tag === Tag.NEGATIVE_INTEGER) return isShortest && (number > 0 || tag === Tag.INTEGER);
    this.#at = start;
    const at = this.#skipText(tag);
    if (!isShortest || number > MAX_KEY_BYTES || tag === Tag.UTF16) return false;
    if (tag === Tag.LATIN1) return number >= SHORT_TEXT;
    const text = this.#bytes.subarray(at, this.#at);
    // From this byte on, a character is beyond Latin-1.
    return text.some((byte) => byte >= 0xc4) && isUtf8(text);
  }

  #text(tag: number): string {
    const start = this.#skipText(tag);
    if (tag !== Tag.UTF8 && tag !== Tag.UTF16) return readLatin1(this.#bytes, start, this.#at);
    return this.#bytes.toString(tag === Tag.UTF8 ? 'utf8' : 'utf16le', start, this.#at);
  }

  #skipText(tag: number): number {
    if (tag >= SHORT_TEXT) return this.#advance(tag - SHORT_TEXT);
    if (tag === Tag.LATIN1 || tag === Tag.UTF8 || tag === Tag.UTF16) return this.#advance(this.varint());
    throw malformed('a type tag is unknown or out of place');
  }

  /** Moves past `count` bytes, and returns where they start. */
  #advance(count: number): number {
    const start = this.#at;
    if (count > this.#bytes.length - start) throw malformed('it ends too early');
    this.#at = start + count;
    return start;
  }
}
