import { type Bytes, bytesOf, copyBytes, putVarint, readLatin1, writeLatin1 } from './bytes.js';
import * as Tag from './tags.js';

const WIDE = /[\u0100-\uffff]/;
const LONE_SURROGATE = /\p{Surrogate}/u;
const INITIAL_BYTES = 512;
const KEPT_BYTES = 256 * 1024;

/** A buffer that grows as it is written. Numbers are little-endian. */
export class ByteWriter {
  length = 0;
  #bytes: Buffer;
  #space: Bytes | undefined;
  /** What it last grew to. Large values tend to follow each other, and fresh memory makes the collector run. */
  #large: WeakRef<Buffer> | undefined;

  constructor(size = INITIAL_BYTES) {
    this.#bytes = Buffer.allocUnsafe(size);
  }

  /** Where it writes. Another takes its place as it grows. */
  get space(): Bytes {
    this.#space ??= bytesOf(this.#bytes);
    return this.#space;
  }

  byte(value: number): void {
    this.#reserve(1);
    this.#bytes[this.length++] = value;
  }

  varint(value: number): void {
    this.#reserve(5);
    this.length = putVarint(this.#bytes, this.length, value);
  }

  double(value: number): void {
    this.#reserve(8);
    // As in a reader.
    if (this.#space) this.#space.view.setFloat64(this.length, value, true);
    else this.#bytes.writeDoubleLE(value, this.length);
    this.length += 8;
  }

  /** A length, then the bytes. */
  blob(bytes: Uint8Array): void {
    this.varint(bytes.length);
    this.raw(bytes);
  }

  raw(bytes: Uint8Array): void {
    this.#reserve(bytes.length);
    this.#bytes.set(bytes, this.length);
    this.length += bytes.length;
  }

  /** With no length before it. */
  latin1(text: string): void {
    this.#reserve(text.length);
    writeLatin1(this.#bytes, this.length, text);
    this.length += text.length;
  }

  part(source: Bytes, start: number, end: number): void {
    this.#reserve(end - start);
    copyBytes(source, start, end, this.space, this.length);
    this.length += end - start;
  }

  /** A length in bytes, then the text in that encoding. */
  encoded(text: string, encoding: 'latin1' | 'utf8' | 'utf16le'): void {
    const size = encoding === 'latin1' ? text.length : Buffer.byteLength(text, encoding);
    this.varint(size);
    this.#reserve(size);
    if (encoding === 'latin1') writeLatin1(this.#bytes, this.length, text);
    else this.#bytes.write(text, this.length, size, encoding);
    this.length += size;
  }

  /** A tagged number. */
  number(value: number): void {
    const size = Math.abs(value);
    if (Number.isInteger(value) && size <= Tag.MAX_VARINT && !Object.is(value, -0)) {
      this.byte(value < 0 ? Tag.NEGATIVE_INTEGER : Tag.INTEGER);
      this.varint(size);
    } else {
      this.byte(Tag.DOUBLE);
      this.double(value);
    }
  }

  /** A tagged string, in the first encoding that loses nothing of it. */
  text(text: string): void {
    if (text.length < Tag.SHORT_TEXT && this.#shortText(text)) return;
    if (!WIDE.test(text)) {
      this.byte(Tag.LATIN1);
      this.encoded(text, 'latin1');
    } else if (LONE_SURROGATE.test(text)) {
      this.byte(Tag.UTF16);
      this.encoded(text, 'utf16le');
    } else {
      this.byte(Tag.UTF8);
      this.encoded(text, 'utf8');
    }
  }

  /** Removes what was written from `start` on, and returns it with one character to a byte. */
  takeText(start: number): string {
    const text = readLatin1(this.#bytes, start, this.length);
    this.truncate(start);
    return text;
  }

  /** A copy of what was written from `start` on. */
  since(start: number): Buffer {
    return Buffer.from(this.#bytes.subarray(start, this.length));
  }

  /** What was written, without a copy. It is good until the next write. */
  written(): Buffer {
    return this.#bytes.subarray(0, this.length);
  }

  /** Removes all that was written, and returns a copy. */
  take(): Buffer {
    const bytes = Buffer.allocUnsafe(this.length);
    this.#bytes.copy(bytes, 0, 0, this.length);
    this.truncate(0);
    return bytes;
  }

  truncate(length: number): void {
    this.length = length;
    if (length > 0 || this.#bytes.length <= KEPT_BYTES) return;
    this.#large = new WeakRef(this.#bytes);
    this.#resize(INITIAL_BYTES);
  }

  // A loop, since a call to Buffer's native writer costs more than copying a short string.
  #shortText(text: string): boolean {
    const count = text.length;
    this.#reserve(count + 1);
    const bytes = this.#bytes;
    let at = this.length;
    bytes[at++] = Tag.SHORT_TEXT + count;
    for (let index = 0; index < count; index++) {
      const code = text.charCodeAt(index);
      if (code > 0xff) return false;
      bytes[at++] = code;
    }
    this.length = at;
    return true;
  }

  #reserve(count: number): void {
    if (this.length + count > this.#bytes.length) this.#resize(Math.max(this.length + count, this.#bytes.length * 2));
  }

  #resize(size: number): void {
    const large = size > KEPT_BYTES ? this.#large?.deref() : undefined;
    const bytes = large && large.length >= size ? large : Buffer.allocUnsafe(size);
    this.#bytes.copy(bytes, 0, 0, this.length);
    this.#bytes = bytes;
    this.#space = undefined;
  }
}
