import { malformed } from '../base/error.js';
import { ByteReader } from './byte-reader.js';
import { ByteWriter } from './byte-writer.js';
import { readStamp } from './records.js';

interface Scalars {
  whole: number;
  number: number;
  stamp: number;
  flag: boolean;
  text: string;
  bytes: Buffer;
}

/** How a value is written: a scalar, named fields in their order, a list, or one that may be absent. */
export type Layout = keyof Scalars | { readonly [name: string]: Layout } | readonly ['list' | 'optional', Layout];

export type ValueOf<Of> = Of extends keyof Scalars
  ? Scalars[Of]
  : Of extends readonly ['list', infer Item]
    ? readonly ValueOf<Item>[]
    : Of extends readonly ['optional', infer Item]
      ? ValueOf<Item> | undefined
      : { readonly [Name in keyof Of]: ValueOf<Of[Name]> };

/** By kind, the code of a message and its fields. */
type Layouts = Readonly<Record<string, readonly [code: number, fields: Readonly<Record<string, Layout>>]>>;

export type MessageOf<All extends Layouts, Kind extends keyof All = keyof All> = {
  [One in Kind]: { readonly kind: One } & { readonly [Name in keyof All[One][1]]: ValueOf<All[One][1][Name]> };
}[Kind];

/** Room for a message's fields, beside its records or its body. */
const USUAL_BYTES = 128;

interface Coder {
  write(out: ByteWriter, value: never): void;
  /** Named fields are added to `fields`. */
  read(reader: ByteReader, fields?: Record<string, unknown>): unknown;
}

interface Form {
  readonly kind: string;
  readonly code: number;
  readonly coder: Coder;
}

const writeDouble = (out: ByteWriter, value: number): void => out.double(value);

const SCALARS: Readonly<Record<keyof Scalars, Coder>> = {
  whole: { write: writeDouble, read: (reader) => reader.whole() },
  number: { write: writeDouble, read: (reader) => reader.number() },
  stamp: { write: writeDouble, read: readStamp },
  flag: { write: (out, value: boolean) => out.byte(value ? 1 : 0), read: (reader) => reader.byte() !== 0 },
  text: { write: (out, value: string) => out.text(value), read: (reader) => reader.text() },
  bytes: { write: (out, value: Buffer) => out.blob(value), read: (reader) => reader.blob() },
};

function coderOf(layout: Layout): Coder {
  if (typeof layout === 'string') return SCALARS[layout];
  if (Array.isArray(layout)) {
    const isList = layout[0] === 'list';
    const item = coderOf(layout[1]);
    return {
      write(out, value) {
        const items: never[] = isList ? value : value === undefined ? [] : [value];
        out.varint(items.length);
        for (const one of items) item.write(out, one);
      },
      read(reader) {
        const items = [];
        for (let left = reader.varint(); left > 0; left--) items.push(item.read(reader));
        return isList ? items : items[0];
      },
    };
  }
  const fields = Object.entries(layout).map(([name, field]) => ({ name, coder: coderOf(field as Layout) }));
  return {
    write(out, value) {
      for (const { name, coder } of fields) coder.write(out, value[name]);
    },
    read(reader, value = {}) {
      for (const { name, coder } of fields) value[name] = coder.read(reader);
      return value;
    },
  };
}

/** Writes and reads a set of messages: each is one byte for its kind, then its fields. */
export class MessageCodec<All extends Layouts> {
  readonly #byKind = new Map<keyof All, Form>();
  readonly #byCode = new Map<number, Form>();
  readonly #open: keyof All | undefined;

  /** A later version may add fields to the end of the `open` kind. */
  constructor(layouts: All, open?: keyof All) {
    this.#open = open;
    for (const [kind, [code, fields]] of Object.entries(layouts)) {
      const form = { kind, code, coder: coderOf(fields) };
      this.#byKind.set(kind, form);
      this.#byCode.set(code, form);
    }
  }

  /** The message follows `spare` bytes, which are the caller's to fill. */
  encode(message: MessageOf<All>, spare = 0): Buffer {
    const { code, coder } = this.#byKind.get(message.kind) as Form;
    const { records, body, packets } = message as { records?: Buffer; body?: Buffer; packets?: Buffer };
    const out = new ByteWriter(USUAL_BYTES + ((records ?? body ?? packets)?.length ?? 0));
    out.length = spare;
    out.byte(code);
    coder.write(out, message as never);
    return out.written();
  }

  decode(bytes: Buffer): MessageOf<All> {
    const reader = new ByteReader(bytes);
    const form = this.#byCode.get(reader.byte());
    if (!form) throw malformed('a message is of an unknown kind');
    const message = form.coder.read(reader, { kind: form.kind });
    if (!reader.done && form.kind !== this.#open) throw malformed('a message is too long for its kind');
    return message as MessageOf<All>;
  }
}
