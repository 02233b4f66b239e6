// An app with one node. APP is the JSON of `{ options, journal, isIdle, handler, preload, port, blocksOn }`. Unless it is idle, one with a
// `journal` keeps counting, locking and running a singleton, and writes each outcome there.
// It also runs the functions that hosts.js sends it.
import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { createNode } from 'tablemesh';
import { Atomic } from 'tablemesh/atomic';
import { Tasks } from 'tablemesh/tasks';

const { options, journal, isIdle, handler, preload, port, blocksOn } = JSON.parse(process.env.APP);
/** One clock for all processes of the machine. */
const now = () => Number(process.hrtime.bigint()) / 1e6;
/** Empty while the node is being made. */
const self = {};
const note = (kind, fields) =>
  fs.appendFileSync(
    journal,
    `${JSON.stringify({ by: self.name, run: self.id, ...fields, kind, at: fields?.at ?? now() })}\n`,
  );
const method = (level) => [level, (fields, message) => journal && note('log', { level, message, fields })];
const logger = { debug() {}, ...Object.fromEntries(['info', 'warn', 'error'].map(method)) };
const node = createNode({ logger, ...options });
// It has its folder, and does not listen yet.
if (blocksOn) fs.writeFileSync(blocksOn, '');
while (blocksOn && fs.existsSync(blocksOn)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20);
Object.assign(self, { name: node.name, id: node.id });
const [atomic, tasks, rows] = [new Atomic(node), new Tasks(node), node.table('rows')];
const app = { node, atomic, tasks, rows, sleep, fs, bill };
let isClosing = false;

if (handler === 'closes') {
  const stop = async () => {
    isClosing = true;
    await node.close().catch(({ code, message }) => note('failure', { code, message }));
    process.exit();
  };
  process.once('SIGINT', stop).once('SIGTERM', stop);
} else if (handler === 'hangs') {
  process.on('SIGTERM', () => note('signal'));
} else if (handler === 'polite') {
  process.once('SIGTERM', () => process.listenerCount('SIGTERM') === 0 && process.exit(143));
}
if (preload) {
  const signalExit = createRequire(import.meta.url)(preload);
  (signalExit.onExit ?? signalExit)((_, signal) => note('exit', { signal }));
}

async function repeat(call) {
  for (; !isClosing; await sleep(25))
    await call().catch(({ code, message }) => isClosing || note('failure', { code, message }));
}

function bill() {
  tasks.singleton('billing', async ({ signal, fencingToken }) => {
    for (let at = now(); !signal.aborted; at = now()) {
      note('billing', { at, token: fencingToken });
      await sleep(50);
    }
  });
}

function work() {
  // PM2 stops an old worker once the new one listens.
  if (port) createServer().listen(port, '127.0.0.1');
  // Long enough to wait out the lease of a holder that has died.
  const patient = { timeoutMs: 60_000 };
  repeat(async () => {
    const from = now();
    note('count', { from, total: await atomic.increment(rows, 'count', 1, patient) });
  });
  repeat(() => atomic.lock('lock', ({ fencingToken }) => note('lock', { token: fencingToken }), patient));
  bill();
  setInterval(() => note('health', node.health()), 500);
}

process.on('message', async ({ id, source, args }) => {
  if (!source) return;
  try {
    process.send({ id, result: await new Function(`return ${source}`)()(app, ...args) });
  } catch ({ message, code }) {
    process.send({ id, error: { message, code } });
  }
});
if (journal && !isIdle)
  node.ready({ timeoutMs: 300_000 }).then(work, ({ code, message }) => isClosing || note('failure', { code, message }));
