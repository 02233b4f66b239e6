// The same cases run at full size in bench/. Memory is read after a full collection, so these are not timed tests.
import { expect, test } from 'vitest';
import { gateTo } from '../../cluster/gate.js';
import { openProcess, startProcess } from '../../cluster/started-process.js';
import { eventually, SECRET, startNode } from '../../support/nodes.js';

const MIB = 2 ** 20;
const LONG = { timeout: 600_000 };
const PATIENT = { heartbeatMs: 1000, downAfterMs: 600_000 };
const memory = (context) => context.memory();

test("a frozen peer costs a writer no more than the link's cap, and catches up when it wakes", LONG, async () => {
  const a = await startProcess(PATIENT);
  const b = await startProcess({ peers: [a.address], ...PATIENT });
  const write = async ({ node, turn }, from, to) => {
    for (let round = from; round < to; round++) {
      for (let key = 0; key < 1000; key++) node.table('rows').set(key, `${round} `.padEnd(1000));
      await turn();
    }
  };
  await a.run(write, 0, 1);
  const start = await a.run(memory);
  b.signal('SIGSTOP');
  await a.run(write, 1, 30);
  const full = await a.run(memory);
  await a.run(write, 30, 100);
  expect(full - start).toBeLessThan(36 * MIB);
  expect((await a.run(memory)) - full).toBeLessThan(2 * MIB);

  b.signal('SIGCONT');
  expect(await a.run(({ node }) => node.flush({ timeoutMs: 500_000 }))).toEqual({ copies: 2 });
  const rounds = ({ node }) => Array.from(node.table('rows').values(), (value) => value.trim());
  expect(await b.run(rounds)).toEqual(Array(1000).fill('99'));
});

test('a join needs memory for a second copy on neither side', LONG, async () => {
  const [a, b] = [await startProcess(PATIENT), openProcess()];
  const empty = await Promise.all([a.run(memory), b.run(memory)]);
  await a.run(({ node }) => {
    for (let key = 0; key < 40_000; key++) node.table('rows').set(key, `${key}`.padEnd(1000));
  });
  const copy = (await a.run(memory)) - empty[0];
  const watch = (context) => {
    context.samples = [];
    let next = 0;
    // Once for each 5 MB that pass, however long that takes.
    setInterval(() => {
      const [{ bytesSent = 0, bytesReceived = 0 } = {}] = context.node?.stats().peers ?? [];
      if (bytesSent + bytesReceived <= next) return;
      next = bytesSent + bytesReceived + 5e6;
      context.samples.push(context.memory());
    }, 1);
  };
  await Promise.all([a.run(watch), b.run(watch)]);
  await b.start({ secret: SECRET, peers: [a.address], ...PATIENT });

  expect(await b.run(({ node }) => node.table('rows').size)).toBe(40_000);
  for (const [index, child] of [a, b].entries()) {
    const samples = await child.run(({ samples }) => samples);
    expect(samples.length).toBeGreaterThan(2);
    expect(Math.max(...samples) - empty[index]).toBeLessThan(1.25 * copy);
  }
});

test('keys that come and go, 1,000 alive at a time, leave memory flat on the writer and its peer', LONG, async () => {
  const options = { ...PATIENT, maxTombstones: 5000 };
  const a = await startProcess(options);
  const b = await startProcess({ peers: [a.address], ...options });
  const churn = async ({ node }, from, to) => {
    const table = node.table('rows');
    for (let key = from; key < to; key++) {
      table.set(`key ${key}`, key);
      table.delete(`key ${key - 1000}`);
      if (key % 2000 === 1999) await node.flush({ timeoutMs: 500_000 });
    }
  };
  const settled = async () => {
    for (const child of [a, b]) {
      const table = () => child.run(({ node }) => node.stats().tables[0]);
      await eventually(async () => expect(await table()).toMatchObject({ rows: 1000, tombstones: 5000 }));
    }
    return Promise.all([a.run(memory), b.run(memory)]);
  };
  await a.run(churn, 0, 50_000);
  const before = await settled();
  await a.run(churn, 50_000, 200_000);
  // Keeping 16 bytes for each key would fail this.
  for (const [index, bytes] of (await settled()).entries()) expect(bytes - before[index]).toBeLessThan(2 * MIB);
});

test('heartbeats and control requests pass while a link is full of bulk data', LONG, async () => {
  const options = { heartbeatMs: 20, downAfterMs: 600_000 };
  const b = await startProcess({ name: 'b', ...options });
  const gate = await gateTo(b.address);
  const a = await startNode({ peers: [gate.address], ...options });
  gate.delayMs = 100;
  await b.run(({ node }) => void node.channels.handle('skew', () => node.stats().peers[0].skewMs));
  for (let sent = 0; sent < 7; sent++) a.channels.publish('bulk', Buffer.alloc(8 * MIB));

  // Only a heartbeat that left after the bulk can tell of this clock.
  const now = Date.now;
  Date.now = () => now() + 3_600_000;
  try {
    const skew = () => a.channels.request('b', 'skew', undefined, { priority: 'high' });
    await eventually(async () => expect(await skew()).toBeGreaterThan(3_000_000));
  } finally {
    Date.now = now;
  }
  expect(a.stats().peers[0].queuedBytes).toBeGreaterThan(8 * MIB);
});
