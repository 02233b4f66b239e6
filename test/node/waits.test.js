import { once } from 'node:events';
import { Atomic } from 'tablemesh/atomic';
import { describe, expect, test } from 'vitest';
import { gateTo } from '../cluster/gate.js';
import { openProcess, startProcess } from '../cluster/started-process.js';
import { freePort, startNetwork } from '../support/network.js';
import { eventually, linked, openNode, SECRET, startCluster, startNode } from '../support/nodes.js';

/** Two nodes here and one, c, in a process that is frozen but still counts as online. */
async function withFrozenPeer(beforeFreezing) {
  const [a, b] = await startCluster(2, { expectedNodes: 3, downAfterMs: 600_000, heartbeatMs: 1000 });
  const c = await startProcess({ name: 'c', peers: [a.address, b.address], downAfterMs: 600_000 });
  await eventually(() => expect(a.isOnline(c.id) && b.isOnline(c.id)).toBe(true));
  await beforeFreezing?.(a);
  c.signal('SIGSTOP');
  return { a, b, c };
}

describe('flush', () => {
  test('alone, all is one copy, and two cannot be had', async () => {
    const node = await startNode({ expectedNodes: 3 });
    node.table('rows').set('x', 1);
    expect([await node.flush(), await openNode().flush()]).toEqual([{ copies: 1 }, { copies: 1 }]);
    await expect(node.flush({ acks: 'majority', timeoutMs: 10 })).rejects.toMatchObject({
      code: 'TIMEOUT',
      message: expect.stringContaining('It needs 2 nodes, and has 1 online'),
    });
  });

  test('it waits for a node that has yet to join', async () => {
    const a = await startNode();
    a.table('rows').set('x', 1);
    const flushed = a.flush({ acks: 2, timeoutMs: 50_000 });
    const b = openNode({ secret: SECRET, peers: [a.address] });
    expect([await flushed, b.table('rows').get('x')]).toEqual([{ copies: 2 }, 1]);
  });

  test('it names a frozen node that has yet to show an atomic call', async () => {
    const { a } = await withFrozenPeer((node) => new Atomic(node).increment(node.table('rows'), 'n'));
    await expect(a.flush({ timeoutMs: 50 })).rejects.toThrow(/No answer yet from .*c\./);
  });

  test('a majority does not wait for a frozen node; all does, names it, and undoes nothing', async () => {
    const { a, b, c } = await withFrozenPeer();
    a.table('rows').set('x', 1);
    expect([await a.flush({ acks: 'majority' }), b.table('rows').get('x')]).toEqual([{ copies: 2 }, 1]);
    await expect(a.flush({ timeoutMs: 50 })).rejects.toMatchObject({
      code: 'TIMEOUT',
      message: expect.stringContaining('No answer yet from c.'),
    });
    await expect(a.flush({ signal: AbortSignal.timeout(1) })).rejects.toMatchObject({ code: 'ABORTED' });

    c.signal('SIGCONT');
    expect(await a.flush()).toEqual({ copies: 3 });
    expect(await c.run(({ node }) => node.table('rows').get('x'))).toBe(1);
  });

  test('all, and catchUp, stop waiting for a node that dies', async () => {
    const { a, c } = await withFrozenPeer();
    a.table('rows').set('x', 1);
    await expect(a.catchUp({ timeoutMs: 50 })).rejects.toThrow(/Still behind (b, )?c/);
    const waits = Promise.all([a.flush(), a.catchUp()]);
    await c.kill();
    expect(await waits).toEqual([{ copies: 2 }, undefined]);
  });

  test('a flushed write outlives its writer', async () => {
    const a = await startNode();
    const writer = await startProcess({ peers: [a.address] });
    const writeAndDie = async ({ node }) => {
      for (let key = 0; key < 10_000; key++) node.table('rows').set(key, key);
      await node.flush();
      process.kill(process.pid, 'SIGKILL');
    };
    await expect(writer.run(writeAndDie)).rejects.toMatchObject({ code: 'ENDED' });
    expect(a.table('rows').size).toBe(10_000);
  });

  test.each([
    [{ acks: 'majority' }, 'expectedNodes'],
    [{ disk: true }, 'dataDir'],
    [{ acks: 0 }, 'acks'],
    [{ wait: 1 }, 'wait'],
  ])('%j is refused, with a word on %s', async (options, word) => {
    await expect((await startNode()).flush(options)).rejects.toMatchObject({
      code: 'INVALID_OPTION',
      message: expect.stringContaining(word),
    });
  });
});

describe('catchUp', () => {
  test('it waits for a slow link, and for what a peer holds of a node that this one cannot reach', async () => {
    const { nodes, cut, slow } = await startNetwork(3, { heartbeatMs: 60_000, downAfterMs: 600_000 });
    const [a, b, c] = nodes;
    cut(a, c);
    slow(50, b, c);
    a.table('rows').set('far', 1);
    await a.flush({ acks: 2 });
    b.table('rows').set('near', 2);
    await c.catchUp();
    expect(Object.fromEntries(c.table('rows'))).toEqual({ far: 1, near: 2 });
  });
});

describe('drop', () => {
  test('it removes a table that this node never opened, on a node that was away too; a write re-creates it', async () => {
    const { nodes, cut, heal } = await startNetwork(3);
    const [a, b, c] = nodes;
    for (const name of ['old', 'kept']) a.table(name).set('x', 1);
    await a.flush();
    cut(c);
    await b.drop('old');
    expect([a, b, c].map((node) => node.tables().length)).toEqual([1, 1, 2]);
    await heal();
    await c.catchUp();
    expect(c.tables()).toEqual([{ name: 'kept', type: 'table', size: 1 }]);

    c.table('old').set('y', 2);
    await c.flush();
    expect([...a.table('old')]).toEqual([['y', 2]]);
  });
});

describe('close', () => {
  test('it frees the port, refuses further calls, and may be called again', async () => {
    const listen = `127.0.0.1:${await freePort()}`;
    const [a, b] = await startCluster(2, (index) => (index === 0 ? { listen } : {}));
    const rows = a.table('rows');
    const closed = once(a, 'close');
    await Promise.all([a.close(), a.close(), closed]);
    await a[Symbol.asyncDispose]();

    expect(() => rows.set('x', 1)).toThrow('The node is closed');
    for (const call of ['ready', 'flush', 'catchUp']) await expect(a[call]()).rejects.toMatchObject({ code: 'CLOSED' });
    expect([a.health().status, a.members()[0].status]).toEqual(['down', 'offline']);
    await linked(b, await startNode({ listen: a.address, peers: [b.address] }));
  });

  test('it ends a join, and the waits for it', async () => {
    const { address } = await gateTo();
    const node = openNode({ secret: SECRET, peers: [address], joinTimeoutMs: 600_000 });
    const ready = expect(node.ready()).rejects.toMatchObject({ code: 'CLOSED' });
    await node.close();
    await ready;
  });

  test('writes that were made before the node was ready are still handed over', async () => {
    const a = await startNode();
    const b = openNode({ secret: SECRET, peers: [a.address] });
    b.table('rows').set('x', 1);
    await b.close();
    expect(a.table('rows').get('x')).toBe(1);
  });

  test('with a frozen peer it rejects in time, closed, and the others have the writes', async () => {
    const { a, b } = await withFrozenPeer();
    a.table('rows').set('x', 1);
    await expect(a.close({ timeoutMs: 100 })).rejects.toMatchObject({ code: 'TIMEOUT' });
    expect(a.health().status).toBe('down');
    await eventually(() => expect(b.table('rows').get('x')).toBe(1));
  });

  test('it leaves nothing that holds the process open', async () => {
    const [a, dead] = [await startNode(), await gateTo()];
    const child = await openProcess().start({ secret: SECRET, peers: [a.address, dead.address] });
    await child.run(async ({ node }) => {
      node.table('rows').set('x', 1, { ttlMs: 3_600_000 });
      await node.close();
      process.removeAllListeners('disconnect');
      setImmediate(() => process.channel.unref());
    });
    expect(await child.ended).toBe(0);
  });
});
