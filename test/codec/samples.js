import { RecordWriter, readRecords } from '../../dist/codec/records.js';

// Format version 1, byte for byte. Peers and files of released versions hold these bytes: never change a line, only add.

export const fromHex = (hex) => Buffer.from(hex.replaceAll(' ', ''), 'hex');

const [D0, D1, D2, D3, D4] = ['0000', 'f03f', '0040', '0840', '1040'].map((high) => `000000000000${high}`);

export const VALUES = [
  [null, '01'],
  [false, '02'],
  [true, '03'],
  [0, '04 00'],
  [300, '04 ac02'],
  [2 ** 31 - 1, '04 ffffffff07'],
  [-1, '05 01'],
  [2 ** 31, '06 000000000000e041'],
  [1.5, '06 000000000000f83f'],
  [-0, '06 0000000000000080'],
  ['', '80'],
  ['né', '82 6ee9'],
  ['a'.repeat(127), `ff ${'61'.repeat(127)}`],
  ['a'.repeat(128), `07 8001 ${'61'.repeat(128)}`],
  ['€', '08 03 e282ac'],
  ['a\ud800', '09 04 6100 00d8'],
  [0n, '0a 01 00'],
  [258n, '0a 02 0102'],
  [-258n, '0b 02 0102'],
  [new Date(2), `0c ${D2}`],
  [Buffer.from([1, 255]), '0d 02 01ff'],
  [new Uint8Array([1, 255]), '0e 02 01ff'],
  [[1, undefined], '0f 02 0401 00'],
  [{ a: 1, b: null }, '10 02 8161 8162 0401 01'],
  [new Map([['a', true]]), '11 01 8161 03'],
  [new Set([1, 'a']), '12 02 0401 8161'],
];

const body = Buffer.from([7, 8]);
const hello = { lowest: 1, highest: 2, cluster: 'c', name: 'n', origin: 3, address: 'h:1', established: true };

export const MESSAGES = [
  [
    { kind: 'hello', ...hello, startedAt: 4, heartbeatMs: 1, client: false },
    `01 ${D1} ${D2} 8163 816e ${D3} 83683a31 01 ${D4} ${D1} 00`,
  ],
  [{ kind: 'accept' }, '02'],
  [{ kind: 'refuse', nameTaken: true }, '03 01'],
  [{ kind: 'ping', now: 1, answer: true }, `04 ${D1} 01`],
  [{ kind: 'pong' }, '05'],
  [{ kind: 'member', origin: 1, address: 'h:1', newcomer: false }, `06 ${D1} 83683a31 00`],
  [{ kind: 'goodbye', returns: true }, '07 01'],
  [
    { kind: 'intro', run: 3, machine: 'c', process: 'n', past: 2, looking: true, history: body },
    `08 ${D3} 8163 816e ${D2} 01 020708`,
  ],
  [
    {
      kind: 'time',
      time: 3,
      wall: 4,
      ageMs: 1,
      trust: 2,
      disk: 1,
      jumped: false,
      vouched: true,
      established: false,
      stamp: 2,
    },
    `09 ${D3} ${D4} ${D1} ${D2} ${D1} 00 01 00 ${D2}`,
  ],
  [{ kind: 'keyed', table: 't', key: 'n' }, '0a 8174 816e'],
  [
    {
      kind: 'status',
      folder: 1,
      process: 'p',
      epoch: 2,
      expectedNodes: 1,
      ready: true,
      stranded: false,
      cutOff: false,
      catchingUp: true,
      awaits: 'a',
    },
    `0b ${D1} 8170 ${D2} ${D1} 01 00 00 01 8161`,
  ],
  [
    {
      kind: 'absent',
      id: 1,
      hasFolder: true,
      name: 'n',
      address: 'a',
      process: 'p',
      ended: false,
      awaited: true,
      since: 2,
    },
    `0c ${D1} 01 816e 8161 8170 00 01 ${D2}`,
  ],
  [{ kind: 'batch', follows: 1, last: 2, wantsAck: true, records: body }, `10 ${D1} ${D2} 01 020708`],
  [{ kind: 'ack', stamp: 2 }, `11 ${D2}`],
  [{ kind: 'probe', id: 1 }, `12 ${D1}`],
  [{ kind: 'progress', probe: 1, pullAgain: false, seen: body }, `13 ${D1} 00 020708`],
  [{ kind: 'pull', seen: body }, '14 020708'],
  [{ kind: 'compare', type: 'table', name: 't', salt: 3, digests: body }, `15 857461626c65 8174 ${D3} 020708`],
  [{ kind: 'list', records: body }, '16 020708'],
  [{ kind: 'resend', now: 1, swept: 2 }, `17 ${D1} ${D2}`],
  [{ kind: 'chunk', records: body }, '18 020708'],
  [{ kind: 'end', result: body }, '19 020708'],
  [{ kind: 'cleared', seen: body }, '1a 020708'],
  [{ kind: 'pullPart', records: body }, '1b 020708'],
  [{ kind: 'endPart', records: body }, '1c 020708'],
  [{ kind: 'pulled' }, '1d'],
  [{ kind: 'renew', stamp: 2 }, '1e 0000000000000040'],
  [{ kind: 'publish', topic: 't', compressed: false, body }, '20 8174 00 020708'],
  [{ kind: 'request', id: 1, topic: 't', compressed: true, body }, `21 ${D1} 8174 01 020708`],
  [{ kind: 'reply', id: 1, failed: true, compressed: false, body }, `22 ${D1} 01 00 020708`],
  [{ kind: 'group', from: 1, to: 2, group: 1, member: 2, body: Buffer.from([7]) }, `30 ${D1} ${D2} ${D1} ${D2} 0107`],
  [{ kind: 'calls', answered: 1, packets: body }, `38 ${D1} 020708`],
  [{ kind: 'results', now: 1, held: [{ origin: 1, stamp: 2 }], packets: body }, `39 ${D1} 01 ${D1} ${D2} 020708`],
];

const head = (type, max = 0, maxBytes = 0) => ({ name: 't', type, max, maxBytes });
const [table, sessions, counters] = ['table', 'sessions', 'counters'].map((type) => head(type));
const blank = { value: undefined, deadline: 0, base: 0, replaces: undefined, final: false, note: undefined };
const entry = (fields) => ({ ...blank, key: 'k', stamp: 2, origin: 1, rankStamp: 2, rankOrigin: 1, ...fields });

/** One run: each record as the call that writes it, and the bytes that it adds. */
export const RECORDS = [
  [['entry', table, entry({ value: '\x03' })], `80 00 8174  05 816b ${D2} ${D1} 0103`],
  [['entry', table, entry({ key: -1, deadline: 4, base: 1 })], `0a 0501 ${D2} ${D4} ${D1}`],
  [
    ['entry', table, entry({ key: 1.5, value: '\x01', stamp: 3, rankOrigin: 4 })],
    `11 06000000000000f83f ${D3} ${D2} ${D4} 0101`,
  ],
  [['drop', table, 'k', 2, 1], `82 ${D2} ${D1} 816b`],
  [
    ['marks', head('cache', 3, 0), { floor: 1, dropped: 2, forgotten: 3, swept: 4 }],
    `80 01 8174 ${D3} ${D0}  81 ${D1} ${D2} ${D3} ${D4}`,
  ],
  [['entry', sessions, entry({ final: true })], `80 02 8174  40 816b ${D2}`],
  [['entry', counters, entry({ note: '\x01', replaces: [3, 1] })], `80 03 8174  61 816b ${D2} 01 ${D3} ${D1} 0101`],
  [['entry', head('documents'), entry({ origin: 3, rankOrigin: 3 })], `80 04 8174  04 816b ${D2} ${D3}`],
  [['seen', 1, 2], `83 ${D1} ${D2}`],
  [['clock', 3], `84 ${D3}`],
];

export function writeRun(records) {
  const out = new RecordWriter();
  for (const [kind, ...parts] of records) out[kind](...parts);
  return out.take();
}

export function readRun(run) {
  const records = [];
  const method = (kind) => [kind, (...parts) => records.push([kind, ...parts])];
  readRecords(run, Object.fromEntries(['entry', 'marks', 'drop', 'seen', 'clock'].map(method)));
  return records;
}
