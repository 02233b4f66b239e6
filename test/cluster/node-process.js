// A node in a process of its own, which runs the functions that processes.js sends it.
import { createNode } from 'tablemesh';
import { natsTransport } from 'tablemesh/nats';

const realNow = Date.now;
const context = {
  skewMs: 0,
  /** `nats` stands for a transport with those options, which could not be sent here. */
  open({ nats, ...options }) {
    const method = (level) => [
      level,
      (fields, message) => process.send({ line: { ...fields, level, message } }, Boolean),
    ];
    const logger = { debug() {}, info() {}, ...Object.fromEntries(['warn', 'error'].map(method)) };
    context.node = createNode({ ...options, logger, transport: nats && natsTransport(nats) });
  },
  /** Bytes that are in use after a full collection, on the heap and in buffers. */
  memory() {
    globalThis.gc();
    globalThis.gc();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return heapUsed + arrayBuffers;
  },
  load: (name) => import(name),
  turn: () => new Promise((resolve) => setImmediate(resolve)),
};
Date.now = () => realNow() + context.skewMs;

process.on('message', async ({ id, source, args }) => {
  let reply;
  try {
    reply = { id, result: await new Function(`return ${source}`)()(context, ...args) };
  } catch ({ message, code }) {
    reply = { id, error: { message, code } };
  }
  process.send(reply, () => {}); // it fails only if the parent is gone
});
process.on('disconnect', () => process.exit());
