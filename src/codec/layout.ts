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

function write(out: ByteWriter, layout: Layout, value: unknown): void {
  if (layout === 'bytes') out.blob(value as Buffer);
  else if (layout === 'text') out.text(value as string);
  else if (layout === 'flag') out.byte(value ? 1 : 0);
  else if (typeof layout === 'string') out.double(value as number);
  else if (Array.isArray(layout)) {
    const items = layout[0] === 'list' ? (value as unknown[]) : value === undefined ? [] : [value];
    out.varint(items.length);
    for (const item of items) write(out, layout[1], item);
  } else for (const name in layout) write(out, layout[name as never], (value as Record<string, unknown>)[name]);
}

function read(reader: ByteReader, layout: Layout, fields: Record<string, unknown> | undefined): unknown {
  if (layout === 'bytes') return reader.blob();
  if (layout === 'flag') return reader.byte() !== 0;
  if (layout === 'stamp') return readStamp(reader);
  if (typeof layout === 'string') return reader[layout]();
  if (Array.isArray(layout)) {
    const items = [];
    for (let left = reader.varint(); left > 0; left--) items.push(read(reader, layout[1], undefined));
    return layout[0] === 'list' ? items : items[0];
  }
  const value = fields ?? {};
  for (const name in layout) value[name] = read(reader, layout[name as never], undefined);
  return value;
}

/** Writes and reads a set of messages: each is one byte for its kind, then its fields. */
export class MessageCodec<All extends Layouts> {
  readonly #layouts: All;
  readonly #kinds: ReadonlyMap<number, string>;
  readonly #open: keyof All | undefined;

  /** A later version may add fields to the end of the `open` kind. */
  constructor(layouts: All, open?: keyof All) {
    this.#layouts = layouts;
    this.#kinds = new Map(Object.entries(layouts).map(([kind, [code]]) => [code, kind]));
    this.#open = open;
  }

  /** The message follows `spare` bytes, which are the caller's to fill. */
  encode(message: MessageOf<All>, spare = 0): Buffer {
    const [code, fields] = this.#layouts[message.kind];
    const { records, body } = message as { records?: Buffer; body?: Buffer };
    const out = new ByteWriter(USUAL_BYTES + ((records ?? body)?.length ?? 0));
    out.length = spare;
    out.byte(code);
    write(out, fields, message);
    return out.written();
  }

  decode(bytes: Buffer): MessageOf<All> {
    const reader = new ByteReader(bytes);
    const kind = this.#kinds.get(reader.byte());
    if (!kind) throw malformed('a message is of an unknown kind');
    const message = read(reader, this.#layouts[kind][1], { kind });
    if (!reader.done && kind !== this.#open) throw malformed('a message is too long for its kind');
    return message as MessageOf<All>;
  }
}
