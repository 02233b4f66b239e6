import { malformed } from '../base/error.js';
import { ByteReader } from './byte-reader.js';
import { ByteWriter } from './byte-writer.js';
import { readStamp } from './records.js';

/** The protocol versions that this release speaks. A link uses the highest that both ends know. */
export const PROTOCOL = { lowest: 2, highest: 3 };

/** The queues of a link, in the order of their codes. Control goes first; the others take turns. */
export const STREAMS = ['control', 'events', 'telemetry', 'data', 'writes', 'sync'] as const;
export type Stream = (typeof STREAMS)[number];

/**
 * Every message: its code, then its fields in order. `docs/how-it-works/formats.md` says what each means.
 * `hello` keeps its code and these fields in every version; later versions may only add to its end.
 */
const LAYOUTS = {
  hello: [
    1,
    {
      lowest: 'whole',
      highest: 'whole',
      cluster: 'text',
      name: 'text',
      origin: 'whole',
      address: 'text',
      established: 'flag',
      startedAt: 'whole',
      heartbeatMs: 'whole',
      client: 'flag',
    },
  ],
  accept: [2, {}],
  refuse: [3, { nameTaken: 'flag' }],
  ping: [4, { now: 'whole', answer: 'flag' }],
  pong: [5, {}],
  member: [6, { origin: 'whole', address: 'text', newcomer: 'flag' }],
  goodbye: [7, { returns: 'flag' }],
  intro: [8, { run: 'whole', machine: 'text', process: 'text', past: 'whole', looking: 'flag', history: 'bytes' }],
  time: [
    9,
    {
      time: 'number',
      wall: 'number',
      ageMs: 'number',
      trust: 'whole',
      disk: 'whole',
      jumped: 'flag',
      vouched: 'flag',
      established: 'flag',
      stamp: 'stamp',
    },
  ],
  keyed: [10, { table: 'text', key: 'text' }],
  status: [
    11,
    {
      folder: 'whole',
      process: 'text',
      epoch: 'whole',
      ready: 'flag',
      stranded: 'flag',
      cutOff: 'flag',
      catchingUp: 'flag',
      awaits: 'text',
    },
  ],
  absent: [
    12,
    {
      id: 'whole',
      hasFolder: 'flag',
      name: 'text',
      address: 'text',
      process: 'text',
      ended: 'flag',
      awaited: 'flag',
      since: 'whole',
    },
  ],

  batch: [16, { follows: 'stamp', last: 'stamp', wantsAck: 'flag', records: 'bytes' }],
  ack: [17, { stamp: 'stamp' }],
  probe: [18, { id: 'whole' }],
  progress: [19, { probe: 'whole', pullAgain: 'flag', seen: 'bytes' }],
  pull: [20, { seen: 'bytes' }],
  compare: [21, { type: 'text', name: 'text', salt: 'whole', digests: 'bytes' }],
  list: [22, { records: 'bytes' }],
  resend: [23, { now: 'whole', swept: 'whole' }],
  chunk: [24, { records: 'bytes' }],
  end: [25, { result: 'bytes' }],
  cleared: [26, { seen: 'bytes' }],
  pullPart: [27, { records: 'bytes' }],
  endPart: [28, { records: 'bytes' }],
  pulled: [29, {}],

  publish: [32, { topic: 'text', compressed: 'flag', body: 'bytes' }],
  request: [33, { id: 'whole', topic: 'text', compressed: 'flag', body: 'bytes' }],
  reply: [34, { id: 'whole', failed: 'flag', compressed: 'flag', body: 'bytes' }],
} as const;

interface FieldTypes {
  whole: number;
  number: number;
  stamp: number;
  flag: boolean;
  text: string;
  bytes: Buffer;
}
type Layouts = typeof LAYOUTS;
type Kind = keyof Layouts;
type Fields<Layout> = { readonly [Name in keyof Layout]: FieldTypes[Layout[Name] & keyof FieldTypes] };

export type Message<Of extends Kind = Kind> = { [One in Of]: { readonly kind: One } & Fields<Layouts[One][1]> }[Of];

const FORMS = Object.entries(LAYOUTS).map(([kind, [code, fields]]) => ({
  kind,
  code: code as number,
  fields: Object.entries(fields) as [string, keyof FieldTypes][],
}));
/** Room for a message's fields, beside its records or its body. */
const USUAL_BYTES = 64;
const BY_KIND = new Map(FORMS.map((form) => [form.kind, form]));
const BY_CODE = new Map(FORMS.map((form) => [form.code, form]));

/** The message follows `spare` bytes, which are the caller's to fill. */
export function encodeMessage(message: Message, spare = 0): Buffer {
  const { code, fields } = BY_KIND.get(message.kind) as (typeof FORMS)[number];
  const { records, body } = message as { records?: Buffer; body?: Buffer };
  const out = new ByteWriter(USUAL_BYTES + ((records ?? body)?.length ?? 0));
  out.length = spare;
  out.byte(code);
  for (const [name, type] of fields) {
    const value = (message as Record<string, unknown>)[name];
    if (type === 'bytes') out.blob(value as Buffer);
    else if (type === 'text') out.text(value as string);
    else if (type === 'flag') out.byte(value ? 1 : 0);
    else out.double(value as number);
  }
  return out.written();
}

export function decodeMessage(bytes: Buffer): Message {
  const reader = new ByteReader(bytes);
  const form = BY_CODE.get(reader.byte());
  if (!form) throw malformed('a message is of an unknown kind');
  const message: Record<string, unknown> = { kind: form.kind };
  for (const [name, type] of form.fields) {
    if (type === 'bytes') message[name] = reader.blob();
    else if (type === 'text') message[name] = reader.text();
    else if (type === 'flag') message[name] = reader.byte() !== 0;
    else if (type === 'number') message[name] = reader.number();
    else message[name] = type === 'stamp' ? readStamp(reader) : reader.whole();
  }
  if (!reader.done && form.kind !== 'hello') throw malformed('a message is too long for its kind');
  return message as Message;
}
