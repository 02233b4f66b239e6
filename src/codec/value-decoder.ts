import type { Packed } from './entry.js';
import * as Tag from './tags.js';

/** The field names of an object, and the bytes that spell them. */
interface Shape {
  readonly spelling: string;
  readonly names: readonly string[];
  /** Some name is also a property of `Object.prototype`, such as `__proto__`, so assigning it is not safe. */
  readonly shadows: boolean;
  readonly Row: RowConstructor;
}

type RowConstructor = new () => Record<string, unknown>;

/**
 * Plain objects, by their number of fields. Each constructor learns to make room for just that many, where `{}` has
 * room for four and grows: that halves the time to build a row of seven, and takes a third off its size.
 */
const ROWS = Array.from({ length: 12 }, () => {
  function Row(): void {}
  Row.prototype = Object.prototype;
  return Row as unknown as RowConstructor;
});

/** As constants of this module, which the compiler folds. */
const { SHORT_TEXT, OBJECT, INTEGER, DOUBLE, TRUE, FALSE, NULL, ARRAY } = Tag;
const SHAPE_SLOTS = 256;
const MAX_SPELLING = 1024;

/** Reads values that {@link ValueEncoder} wrote or {@link ByteReader} checked, so it checks nothing itself. */
export class ValueDecoder {
  /** Whether the last frozen value can be handed out again: no `Date`, `Map`, `Set` or bytes, which cannot freeze. */
  shareable = true;
  #packed = '';
  #at = 0;
  #freeze = false;
  readonly #double = new DataView(new ArrayBuffer(8));
  /** Rows repeat their shapes, and names that were used before need not be interned again. */
  readonly #shapes: (Shape | undefined)[] = new Array(SHAPE_SLOTS).fill(undefined);

  frozen(packed: Packed): unknown {
    return this.#decode(packed, true);
  }

  mutable(packed: Packed): unknown {
    return this.#decode(packed, false);
  }

  #decode(packed: Packed, freeze: boolean): unknown {
    this.#packed = packed;
    this.#at = 0;
    this.#freeze = freeze;
    this.shareable = true;
    const value = this.#value();
    this.#packed = '';
    return value;
  }

  #value(): unknown {
    const tag = this.#packed.charCodeAt(this.#at++);
    if (tag >= SHORT_TEXT) return this.#slice(tag - SHORT_TEXT);
    switch (tag) {
      case OBJECT:
        return this.#object();
      case INTEGER:
        return this.#varint();
      case DOUBLE:
        return this.#float();
      case TRUE:
        return true;
      case FALSE:
        return false;
      case NULL:
        return null;
      case Tag.UNDEFINED:
        return undefined;
      case ARRAY:
        return this.#freeze ? Object.freeze(this.#items()) : this.#items();
      case Tag.NEGATIVE_INTEGER:
        return -this.#varint();
      case Tag.LATIN1:
        return this.#slice(this.#varint());
      case Tag.UTF8:
        return this.#bytes().toString('utf8');
      case Tag.UTF16:
        return this.#bytes().toString('utf16le');
      case Tag.BIGINT:
        return this.#bigint();
      case Tag.NEGATIVE_BIGINT:
        return -this.#bigint();
      default:
        this.shareable = false;
        return this.#unfreezable(tag);
    }
  }

  #unfreezable(tag: number): unknown {
    if (tag === Tag.DATE) return new Date(this.#float());
    if (tag === Tag.SET) return new Set(this.#items());
    if (tag === Tag.MAP) {
      const map = new Map();
      for (let left = this.#varint(); left > 0; left--) map.set(this.#value(), this.#value());
      return map;
    }
    // Memory of its own: a pooled Buffer would show other rows through `.buffer`.
    const text = this.#slice(this.#varint());
    const bytes = Buffer.alloc(text.length);
    bytes.write(text, 'latin1');
    return tag === Tag.BUFFER ? bytes : new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  #object(): object {
    const { names, shadows, Row } = this.#shape();
    const object = new Row();
    for (let index = 0; index < names.length; index++) {
      const value = this.#value();
      if (shadows)
        Object.defineProperty(object, names[index], { value, enumerable: true, writable: true, configurable: true });
      else object[names[index]] = value;
    }
    return this.#freeze ? Object.freeze(object) : object;
  }

  #shape(): Shape {
    const packed = this.#packed;
    const start = this.#at;
    const count = this.#varint();
    if (count === 0) return NO_FIELDS;
    const slot = (count * 61 + packed.charCodeAt(this.#at) * 17 + packed.charCodeAt(this.#at + 1)) & (SHAPE_SLOTS - 1);
    const known = this.#shapes[slot];
    if (known && packed.substring(start, start + known.spelling.length) === known.spelling) {
      this.#at = start + known.spelling.length;
      return known;
    }
    const names: string[] = [];
    for (let index = 0; index < count; index++) names.push(this.#value() as string);
    const shadows = names.some((name) => name in Object.prototype);
    const Row = ROWS[Math.min(count, ROWS.length - 1)];
    if (this.#at - start > MAX_SPELLING) return { spelling: '', names, shadows, Row };
    // A copy, since a slice would keep the whole of this value alive.
    const spelling = Buffer.from(packed.substring(start, this.#at), 'latin1').toString('latin1');
    this.#shapes[slot] = { spelling, names, shadows, Row };
    return this.#shapes[slot];
  }

  #items(): unknown[] {
    // Of its exact size: the first `push` would make room for 17.
    const items: unknown[] = new Array(this.#varint());
    for (let index = 0; index < items.length; index++) items[index] = this.#value();
    return items;
  }

  #bigint(): bigint {
    return BigInt(`0x0${this.#bytes().toString('hex')}`);
  }

  #bytes(): Buffer {
    return Buffer.from(this.#slice(this.#varint()), 'latin1');
  }

  #slice(size: number): string {
    this.#at += size;
    return this.#packed.substring(this.#at - size, this.#at);
  }

  #float(): number {
    for (let index = 0; index < 8; index++) this.#double.setUint8(index, this.#packed.charCodeAt(this.#at++));
    return this.#double.getFloat64(0, true);
  }

  #varint(): number {
    let value = 0;
    for (let shift = 0; ; shift += 7) {
      const byte = this.#packed.charCodeAt(this.#at++);
      value |= (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
  }
}

const NO_FIELDS: Shape = { spelling: '', names: [], shadows: false, Row: ROWS[0] };
