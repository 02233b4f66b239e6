import { writeLatin1 } from './bytes.js';
import type { Packed } from './entry.js';
import * as Tag from './tags.js';

/** The field names of an object, and the bytes that spell them. */
interface Shape {
  readonly spelling: string;
  readonly names: readonly string[];
  /** Some name is also a property of `Object.prototype`, such as `__proto__`, so assigning it is not safe. */
  readonly shadows: boolean;
  readonly Row: RowConstructor;
  uses: number;
  build: Builder | undefined;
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
const SHAPE_BITS = 11;
const MAX_SPELLING = 1024;
const USES_TO_BUILD = 256;
/** Rows repeat their shapes, and names that were used before need not be interned again. */
const SHAPES: (Shape | undefined)[] = new Array(1 << SHAPE_BITS).fill(undefined);
const DOUBLE_BYTES = new DataView(new ArrayBuffer(8));
const TEXT_BYTES = Buffer.alloc(4096);

/** Makes an object of one shape, with what `next` gives for each field in turn. */
type Builder = (next: () => unknown) => Record<string, unknown>;

const MAX_BUILDERS = 512;
const MAX_FIELDS = 64;
const builders = new Map<string, Builder>();
let mayCompile = true;

/**
 * A function of its own for a shape that is read often, so that V8 meets one kind of object at each assignment. The
 * names are its arguments, and never part of its code. `undefined` past a bound, or where code cannot be generated.
 */
function builderFor(spelling: string, names: readonly string[]): Builder | undefined {
  if (builders.has(spelling) || !mayCompile || builders.size === MAX_BUILDERS || names.length > MAX_FIELDS)
    return builders.get(spelling);
  const parameters = names.map((_, index) => `name${index}`);
  // The number keeps V8 from sharing what it learns between two shapes of one size.
  const code = `function Row() {} // ${builders.size}
    Row.prototype = Object.prototype;
    return (next) => {
      const row = new Row();
      ${parameters.map((name) => `row[${name}] = next();`).join(' ')}
      return row;
    };`;
  try {
    // As the keys of an object, since V8 assigns fastest by a name that it has interned.
    const interned = names.map((name) => Object.keys({ [name]: 0 })[0]);
    builders.set(spelling, new Function(...parameters, code)(...interned));
  } catch {
    mayCompile = false;
  }
  return builders.get(spelling);
}

/** Reads values that {@link ValueEncoder} wrote or {@link ByteReader} checked, so it checks nothing itself. */
export class ValueDecoder {
  /** Whether the last frozen value can be handed out again: no `Date`, `Map`, `Set` or bytes, which cannot freeze. */
  shareable = true;
  #packed = '';
  #at = 0;
  #freeze = false;
  /** What holds a part that cannot be frozen is not frozen either. */
  #isTemplate = false;
  #unfreezables = 0;

  readonly #next = (): unknown => this.#value();

  frozen(packed: Packed): unknown {
    return this.#decode(packed, true);
  }

  /** For `fromTemplate`. */
  template(packed: Packed): unknown {
    this.#isTemplate = true;
    const value = this.#decode(packed, true);
    this.#isTemplate = false;
    return value;
  }

  mutable(packed: Packed): unknown {
    return this.#decode(packed, false);
  }

  #decode(packed: Packed, freeze: boolean): unknown {
    this.#packed = packed;
    this.#at = 0;
    this.#freeze = freeze;
    this.shareable = true;
    this.#unfreezables = 0;
    const value = this.#value();
    this.#packed = '';
    return value;
  }

  #value(): unknown {
    const tag = this.#packed.charCodeAt(this.#at++);
    if (tag >= SHORT_TEXT) return this.#slice(tag - SHORT_TEXT);
    switch (tag) {
      case OBJECT:
        return this.#sealed(this.#unfreezables, this.#object());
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
        return this.#sealed(this.#unfreezables, this.#items());
      case Tag.NEGATIVE_INTEGER:
        return -this.#varint();
      case Tag.LATIN1:
        return this.#slice(this.#varint());
      case Tag.UTF8:
        return this.#text('utf8');
      case Tag.UTF16:
        return this.#text('utf16le');
      case Tag.BIGINT:
        return this.#bigint();
      case Tag.NEGATIVE_BIGINT:
        return -this.#bigint();
      default:
        this.shareable = false;
        this.#unfreezables++;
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
    const shape = this.#shape();
    if (shape.build) return shape.build(this.#next);
    const { names, shadows, Row, spelling } = shape;
    if (++shape.uses === USES_TO_BUILD && !shadows && spelling !== '') shape.build = builderFor(spelling, names);
    const object = new Row();
    for (let index = 0; index < names.length; index++) {
      const value = this.#value();
      if (shadows)
        Object.defineProperty(object, names[index], { value, enumerable: true, writable: true, configurable: true });
      else object[names[index]] = value;
    }
    return object;
  }

  /** `before` is the count of parts that cannot be frozen, as it stood before the container was read. */
  #sealed(before: number, container: object): object {
    return this.#freeze && !(this.#isTemplate && this.#unfreezables > before) ? Object.freeze(container) : container;
  }

  #shape(): Shape {
    const packed = this.#packed;
    const start = this.#at;
    const count = this.#varint();
    if (count === 0) return NO_FIELDS;
    let hash = count;
    // Of the length and the last character of each short name.
    for (let left = count, at = this.#at; left > 0 && packed.charCodeAt(at) >= SHORT_TEXT; left--) {
      const size = packed.charCodeAt(at) - SHORT_TEXT;
      hash = (Math.imul(hash, 4099) + size * 131 + packed.charCodeAt(at + size)) | 0;
      at += size + 1;
    }
    const slot = Math.imul(hash, 0x9e3779b1) >>> (32 - SHAPE_BITS);
    const known = SHAPES[slot];
    if (known && packed.substring(start, start + known.spelling.length) === known.spelling) {
      this.#at = start + known.spelling.length;
      return known;
    }
    const names: string[] = [];
    for (let index = 0; index < count; index++) names.push(this.#value() as string);
    const shadows = names.some((name) => name in Object.prototype);
    const Row = ROWS[Math.min(count, ROWS.length - 1)];
    if (this.#at - start > MAX_SPELLING) return { spelling: '', names, shadows, Row, uses: 0, build: undefined };
    // A copy, since a slice would keep the whole of this value alive.
    const spelling = ` ${packed.substring(start, this.#at)}`.slice(1);
    const shape = { spelling, names, shadows, Row, uses: 0, build: undefined };
    // One that is in use stays, so that objects used as dictionaries cannot push it out.
    if (known && known.uses > 1) known.uses >>= 1;
    else SHAPES[slot] = shape;
    return shape;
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

  #text(encoding: 'utf8' | 'utf16le'): string {
    const text = this.#slice(this.#varint());
    const bytes = text.length <= TEXT_BYTES.length ? TEXT_BYTES : Buffer.allocUnsafe(text.length);
    writeLatin1(bytes, 0, text);
    return bytes.toString(encoding, 0, text.length);
  }

  #bytes(): Buffer {
    return Buffer.from(this.#slice(this.#varint()), 'latin1');
  }

  #slice(size: number): string {
    this.#at += size;
    return this.#packed.substring(this.#at - size, this.#at);
  }

  #float(): number {
    for (let index = 0; index < 8; index++) DOUBLE_BYTES.setUint8(index, this.#packed.charCodeAt(this.#at++));
    return DOUBLE_BYTES.getFloat64(0, true);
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

const NO_FIELDS: Shape = { spelling: '', names: [], shadows: false, Row: ROWS[0], uses: 0, build: undefined };
