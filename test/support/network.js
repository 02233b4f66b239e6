import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { linked, startNode } from './nodes.js';

/** Below the ports that a system hands out by itself, to a listener on port 0 or to a connection. */
const [FIRST_PORT, LAST_PORT] = [20_000, 29_999];

function succeeds(binding) {
  return once(binding, 'listening').then(Boolean, (error) => {
    if (error.code === 'EADDRINUSE') return false;
    throw error;
  });
}

/**
 * A TCP port on loopback that is this test's until it ends, whether or not anything listens on it. The test holds the
 * UDP port of the same number, which keeps the tests of other processes off it.
 */
export async function freePort() {
  const count = LAST_PORT - FIRST_PORT + 1;
  for (let tried = 0; tried < count; tried++) {
    // From a place of this process's own, so that a port is not passed straight from one file to another.
    const port = FIRST_PORT + ((process.pid * 16 + tried) % count);
    const claim = createSocket('udp4');
    onTestFinished(() => void claim.close());
    if (!(await succeeds(claim.bind(port, '127.0.0.1')))) continue;
    const server = createServer().listen(port, '127.0.0.1');
    if (!(await succeeds(server))) continue;
    await new Promise((resolve) => server.close(resolve));
    return port;
  }
  throw new Error(`No port from ${FIRST_PORT} to ${LAST_PORT} is free.`);
}

async function trickle(bytes, to, bytesPerSecond) {
  const size = Math.ceil(bytesPerSecond / 20);
  for (let at = 0; at < bytes.length && !to.destroyed; at += size) {
    const piece = bytes.subarray(at, at + size);
    await new Promise((resolve) => setTimeout(resolve, (1000 * piece.length) / bytesPerSecond));
    to.write(piece);
  }
}

/** A TCP relay to `gate.target` that can be shut, or slowed in each direction by `gate.delayMs` and `gate.bytesPerSecond`. */
export async function openGate() {
  const sockets = new Set();
  const relay = (from, to, isRequest) => {
    let queue = Promise.resolve();
    const later = (run) => {
      const due = gate.delayMs && new Promise((resolve) => setTimeout(resolve, gate.delayMs));
      const held = isRequest && gate.held;
      queue = queue.then(() => Promise.all([due, held])).then(run);
    };
    sockets.add(from.setNoDelay(true));
    from.on('error', () => {});
    from.on('data', (bytes) => {
      gate.bytes += bytes.length;
      if (isRequest ? gate.dropsRequests : gate.dropsReplies) return;
      later(() => (gate.bytesPerSecond ? trickle(bytes, to, gate.bytesPerSecond) : to.write(bytes)));
    });
    from.on('close', () => later(() => to.end(() => to.destroy())));
    from.on('close', () => sockets.delete(from));
  };
  const server = createServer((incoming) => {
    if (gate.isShut || !gate.target) return incoming.destroy();
    const outgoing = connect(Number(gate.target.split(':')[1]), '127.0.0.1');
    relay(incoming, outgoing, true);
    relay(outgoing, incoming);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const gate = {
    address: `127.0.0.1:${server.address().port}`,
    target: undefined,
    delayMs: 0,
    bytesPerSecond: 0,
    isShut: false,
    /** That have come, in both directions. */
    bytes: 0,
    /** Of the end that dials, and of the other. */
    dropsRequests: false,
    dropsReplies: false,
    /** Keeps what the dialling end sends, its close too, until the result is called. */
    holdRequests() {
      let release;
      gate.held = new Promise((resolve) => {
        release = resolve;
      });
      return release;
    },
    shut() {
      gate.isShut = true;
      for (const socket of sockets) socket.destroy();
    },
    open() {
      gate.isShut = false;
    },
    close() {
      gate.shut();
      server.close();
    },
  };
  return gate;
}

/**
 * Real nodes named a, b, c…, each of which reaches each other one through a gate of its own, so that any link can be
 * cut or slowed. Every node advertises an address that leads nowhere. `options` may be a function of the index.
 */
export async function startNetwork(size, options = {}) {
  const open = async () => {
    const gate = await openGate();
    onTestFinished(gate.close);
    return gate;
  };
  const nowhere = await open();
  const nodes = [];
  const pairs = [];
  for (let index = 0; index < size; index++) {
    const gates = await Promise.all(nodes.map(async (to) => Object.assign(await open(), { target: to.address })));
    const node = await startNode({
      name: String.fromCharCode(97 + index),
      advertise: nowhere.address,
      peers: gates.map(({ address }) => address),
      heartbeatMs: 100,
      downAfterMs: 5000,
      ...(typeof options === 'function' ? options(index) : options),
    });
    pairs.push(...gates.map((gate, at) => ({ gate, ends: [node, nodes[at]] })));
    nodes.push(node);
  }
  await linked(...nodes);
  /** The gates between `side` and `otherSide`, which defaults to all the rest. */
  const between = (side, otherSide) => {
    const one = [side].flat();
    const other = otherSide ? [otherSide].flat() : nodes.filter((node) => !one.includes(node));
    const crosses = ({ ends }) => ends.some((end) => one.includes(end)) && ends.some((end) => other.includes(end));
    return pairs.filter(crosses).map(({ gate }) => gate);
  };
  return {
    nodes,
    cut(side, otherSide) {
      for (const gate of between(side, otherSide)) gate.shut();
    },
    slow(delayMs, side, otherSide) {
      for (const gate of between(side, otherSide)) gate.delayMs = delayMs;
    },
    narrow(bytesPerSecond) {
      for (const { gate } of pairs) gate.bytesPerSecond = bytesPerSecond;
    },
    /** Opens every gate, and waits for the links of the nodes that still run. */
    heal() {
      for (const { gate } of pairs) gate.open();
      return linked(...nodes.filter((node) => node.isOnline(node.id)));
    },
  };
}
