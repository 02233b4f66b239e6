import { MessageCodec, type MessageOf } from './layout.js';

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
      expectedNodes: 'whole',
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
  renew: [30, { stamp: 'stamp' }],

  publish: [32, { topic: 'text', compressed: 'flag', body: 'bytes' }],
  request: [33, { id: 'whole', topic: 'text', compressed: 'flag', body: 'bytes' }],
  reply: [34, { id: 'whole', failed: 'flag', compressed: 'flag', body: 'bytes' }],

  group: [48, { from: 'whole', to: 'whole', group: 'whole', member: 'whole', body: 'bytes' }],

  calls: [56, { answered: 'whole', packets: 'bytes' }],
  results: [57, { now: 'number', held: ['list', { origin: 'whole', stamp: 'stamp' }], packets: 'bytes' }],
} as const;

export type Message<Of extends keyof typeof LAYOUTS = keyof typeof LAYOUTS> = MessageOf<typeof LAYOUTS, Of>;

const CODEC = new MessageCodec(LAYOUTS, 'hello');

/** The message follows `spare` bytes, which are the caller's to fill. */
export function encodeMessage(message: Message, spare = 0): Buffer {
  return CODEC.encode(message, spare);
}

export function decodeMessage(bytes: Buffer): Message {
  return CODEC.decode(bytes);
}
