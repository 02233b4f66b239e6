// Prints what one node pays for 10,000 runs of its peers, each of which joins, writes and goes. Time and sockets are
// simulated, and the peers are only as much of a node as that takes.
import { json } from 'node:stream/consumers';
import { setImmediate } from 'node:timers/promises';
import { getHeapSnapshot } from 'node:v8';
import { Log } from '../../../dist/base/log.js';
import { DEFAULT_SETTINGS } from '../../../dist/base/settings.js';
import { decodeMessage, encodeMessage } from '../../../dist/codec/messages.js';
import { RecordWriter } from '../../../dist/codec/records.js';
import { ValueEncoder } from '../../../dist/codec/value-encoder.js';
import { Engine } from '../../../dist/node/engine.js';
import { Random } from '../../simulator/random.js';
import { Scheduler } from '../../simulator/scheduler.js';

const RESTARTS = 10_000;
const NOTHING = Buffer.alloc(0);
const START = Date.UTC(2030, 0);
const [scheduler, random] = [new Scheduler(), new Random(1)];
const runtime = {
  now: () => START + scheduler.now,
  monotonic: () => scheduler.now,
  randomId: () => random.id(),
  defer: (run) => scheduler.after(0, run),
  after(delayMs, run) {
    let due = run;
    scheduler.after(delayMs, () => due?.());
    return () => {
      due = undefined;
    };
  },
};
let accept;
const endpoint = {
  listen(opened, done) {
    accept = opened;
    runtime.defer(() => done(undefined, 'node:1'));
  },
  dial: (_address, _opened, failed) => runtime.defer(() => failed(new Error('No answer.'))),
};
const ignore = () => {};
const log = new Log({ debug: ignore, info: ignore, warn: ignore, error: ignore }, runtime);
const engine = new Engine(
  { name: 'node', cluster: 'default', peers: [], ownPeers: [], searching: false, returns: true, expectedNodes: 0 },
  {
    runtime,
    settings: { ...DEFAULT_SETTINGS, auditMs: Infinity },
    log,
    endpoint,
    location: () => ({ machine: '', process: '' }),
    process: { name: () => '', hasEnded: () => false, atExit: () => ignore },
  },
  { member: ignore, listening: ignore, stopped: ignore },
);
const value = new ValueEncoder().encode(true, 'value');

/** A peer with a name, an address and an origin that no other had. */
function join(index) {
  const origin = random.id();
  const peer = { bytes: 0 };
  const send = (message) => runtime.defer(() => link.frame(Buffer.concat([Buffer.of(0), encodeMessage(message)])));
  const heard = (frame) => {
    peer.bytes += frame.length;
    if (frame[0] === 0 && decodeMessage(frame.subarray(1)).kind === 'ping') send({ kind: 'pong' });
    // The last frame of a pull, which is all that it is asked in the sync stream.
    if (frame[0] === 5) send({ kind: 'end', result: NOTHING });
  };
  const link = accept({ send: heard, close: ignore, destroy: ignore });
  const identity = { cluster: 'default', name: `peer-${index}`, origin, address: `peer-${index}:1` };
  const traits = { established: false, startedAt: 0, heartbeatMs: 1000, client: false };
  send({ kind: 'hello', lowest: 2, highest: 2, ...identity, ...traits });
  send({ kind: 'intro', run: origin, machine: '', process: '', past: 0, history: NOTHING });
  send({ kind: 'time', time: runtime.now(), wall: runtime.now(), ageMs: 0, trust: 0, disk: 0, stamp: 0 });
  send({ kind: 'accept' });
  const [out, stamp] = [new RecordWriter(), runtime.now() * 2048];
  out.entry(
    { type: 'table', name: 'rows' },
    { key: 'x', value, deadline: 0, origin, stamp, base: 0, rankStamp: stamp, rankOrigin: origin },
  );
  send({ kind: 'batch', follows: 0, last: stamp, wantsAck: false, records: out.take() });
  scheduler.advance(10);
  if (!link.up || !link.open) throw link.error ?? new Error('It was not let in.');
  return Object.assign(peer, { die: () => link.closed() });
}

/** From a snapshot, since `heapUsed` also counts the code that V8 compiles as the run warms up. */
async function liveBytes() {
  await setImmediate(); // the stream of the last snapshot is held until the event loop turns
  const { snapshot, nodes } = await json(getHeapSnapshot());
  const { node_fields: fields, node_types: types } = snapshot.meta;
  const [code, size] = [types[0].indexOf('code'), fields.indexOf('self_size')];
  let bytes = 0;
  for (let at = 0; at < nodes.length; at += fields.length) if (nodes[at] !== code) bytes += nodes[at + size];
  return bytes;
}

async function measure(index) {
  const peer = join(index);
  scheduler.advance(3000);
  peer.bytes = 0;
  scheduler.advance(10_000);
  peer.die();
  scheduler.advance(10);
  return { heartbeatBytes: peer.bytes / 10, memory: await liveBytes(), origins: engine.replica.seen.size };
}

scheduler.advance(10);
const before = await measure(0);
for (let index = 1; index < RESTARTS; index++) join(index).die();
console.log(JSON.stringify({ before, after: await measure(RESTARTS) }));
