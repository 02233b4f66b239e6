import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ByteWriter } from '../../dist/codec/byte-writer.js';
import { ValueEncoder } from '../../dist/codec/value-encoder.js';
import { CALL, CALLS, MAX_CALLS, writePacket } from '../../dist/gateway/protocol.js';
import { joinRaw } from '../cluster/raw-peer.js';
import { connectionOf, openClient } from '../support/clients.js';
import { engineOf } from '../support/inside.js';
import { eventually, recordingLogger, startCluster, startNode } from '../support/nodes.js';

const pack = (value) => new ValueEncoder().encode(value, 'test');

function packetsOf(...calls) {
  const out = new ByteWriter();
  for (const [at, [head, ...values]] of calls.entries())
    writePacket(out, { kind: CALL, id: at + 1, head: pack(head), values });
  return out.take();
}

test.each([
  ['bytes that are no call', Buffer.from('nonsense'), 'Malformed'],
  ['a call that is no array', packetsOf([{}]), 'a call is not one'],
  ['a bad argument', packetsOf([['get', 't', {}]]), 'a bad argument'],
  ['a value that cannot be read', packetsOf([['set', 't', ['k']], '\x7f']), 'a type tag is unknown'],
  ['an id that goes back', Buffer.concat(Array(2).fill(packetsOf([['members']]))), 'out of place'],
])('%s closes that link alone', async (_, packets, reason) => {
  const logger = recordingLogger();
  const node = await startNode({ logger });
  const [client, raw] = [await openClient(node), await joinRaw(node, { client: true })];
  raw.send({ kind: 'calls', answered: 0, packets });
  await eventually(() => expect(raw.isClosed).toBe(true));
  await eventually(() =>
    expect(logger.lines.filter(({ level }) => level === 'warn')).toMatchObject([
      { reason: expect.stringContaining(reason) },
    ]),
  );
  expect([await client.table('t').size, node.health().status]).toEqual([0, 'ok']);
});

test('a client keeps within the window that its member allows, however many calls it is given', async () => {
  const node = await startNode();
  const client = await openClient(node, { timeoutMs: 50_000 });
  const [link] = engineOf(node).mesh.clients;
  const table = client.table('t');
  await Promise.all(Array.from({ length: MAX_CALLS + 1000 }, (_, key) => table.set(key, key)));
  await expect(client.table('keyed', { key: 0 }).insert(Array(100_001).fill([1]))).rejects.toMatchObject({
    code: 'LIMIT_EXCEEDED',
  });
  expect([node.table('t').size, link.open]).toEqual([MAX_CALLS + 1000, true]);
});

test('a client that stops reading is dropped, and its mirror loads anew', async () => {
  const logger = recordingLogger();
  const node = await startNode({ logger });
  const mirror = await (await openClient(node)).mirror('t');
  for (let version = 0; version < 70; version++) node.table('t').set('k', Buffer.alloc(2 ** 20, version));
  await eventually(() => expect(mirror.get('k')?.[0]).toBe(69));
  expect(logger.lines.filter(({ level }) => level === 'warn')).toMatchObject([
    { reason: expect.stringContaining('does not read') },
  ]);
});

test('a call that the member does not know fails alone, and no client writes to the rows that describe nodes', async () => {
  const connection = connectionOf(await openClient(await startNode()));
  await expect(connection.call('reboot', [])).rejects.toMatchObject({ code: 'PROTOCOL_MISMATCH' });
  await expect(connection.call('clear', ['tablemesh:live:locks'])).rejects.toMatchObject({ code: 'REJECTED' });
});

test('calls made at random harm neither the member nor its peer', async () => {
  const logger = recordingLogger();
  const nodes = await startCluster(2, { logger });
  const connection = connectionOf(await openClient(nodes[0]));
  const terms = { table: 's', format: 'koa', ttlMs: 5e3, merge: true, max: 9, maxEmpty: 9, mirrors: true, offsetMs: 0 };
  const likely = [
    undefined,
    true,
    1,
    0.5,
    -1,
    2 ** 60,
    't',
    'c',
    '',
    '{}',
    {},
    [],
    ['k'],
    [{}, []],
    new Map([['a', '1']]),
    { type: 'hit' },
    { type: 'add', key: 'k' },
    Buffer.of(1),
  ];
  const argument = fc.constantFrom(...likely);
  const name = fc.constantFrom(...Object.keys(CALLS).filter((one) => !['leave', 'open'].includes(one)));
  const { clientEvents } = engineOf(nodes[0]).mesh;
  await connection.call('members', []);
  // Those that break the rules would only close the link, which is tested above.
  const call = name.chain((one) => {
    const args = clientEvents.handlers[one].rules.map((rule) => fc.constantFrom(...likely.filter(rule.accepts)));
    return fc.tuple(
      fc.constant(one),
      fc.tuple(...args),
      fc.array(
        fc.oneof(
          fc.constant(terms),
          argument.filter((it) => it !== undefined),
        ),
        { maxLength: 2 },
      ),
    );
  });
  await fc.assert(
    fc.asyncProperty(call, async ([one, args, values]) => {
      const pending = connection.begin(one, args, { values: values.map(pack), onEvent() {} });
      pending.reply.catch(() => {});
      await connection.call('members', []);
      connection.cancel(pending);
    }),
    { seed: 25, numRuns: 1500 },
  );
  await nodes[0].flush();
  expect(logger.lines.filter(({ message }) => message === 'Closed a link')).toEqual([]);
  expect(nodes.map((node) => node.members().map(({ status }) => status))).toEqual(Array(2).fill(['online', 'online']));
});
