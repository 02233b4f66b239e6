import { describe, expect, test } from 'vitest';
import { eventually } from '../../support/nodes.js';
import { startMember, VERSIONS } from './members.js';

describe.each(['released', 'present'])('a %s node, joined by one of the other version', (first) => {
  async function startPair(options) {
    const founder = await startMember(first, options);
    const other = Object.keys(VERSIONS).find((version) => version !== first);
    return [founder, await startMember(other, { peers: [founder.address], ...options })];
  }

  test('runs each of many singletons once, and takes them over when the other dies', async () => {
    const members = await startPair();
    const declare = async (own) => {
      const tasks = new (await own.load('./tasks')).Tasks(own.node);
      own.started = [];
      for (let at = 0; at < 30; at++) {
        tasks.singleton(`task ${at}`, async ({ signal }) => {
          own.started.push(at);
          await new Promise((resolve) => signal.addEventListener('abort', resolve));
        });
      }
    };
    const all = Array.from({ length: 30 }, (_, at) => at);
    const startedOn = async (...some) =>
      (await Promise.all(some.map((member) => member.run(({ started }) => started)))).flat().sort((x, y) => x - y);
    await Promise.all(members.map((member) => member.run(declare)));
    await eventually(async () => expect(await startedOn(...members)).toEqual(all));
    await members[0].kill();
    await eventually(async () => expect(await startedOn(members[1])).toEqual(all));
  });

  test('reads the same config after a key above others is replaced, which the present node erases', async () => {
    const members = await startPair({ expectedNodes: 2 });
    const open = async (own) => {
      own.config = new (await own.load('./config')).Config(own.node);
    };
    for (const member of members) await member.run(open);
    await members[1].run(({ config }) => config.set('db.password', 'old'));
    await members[0].run(({ config }) => config.set('db', { host: 'new' }));
    await members[1].run(({ config }) => config.set('db.port', 1));
    for (const member of members)
      expect(await member.run(({ config }) => config.get())).toEqual({ db: { host: 'new', port: 1 } });
    const present = members[first === 'present' ? 0 : 1];
    expect(await present.run(({ config }) => [...config.table.keys()])).toEqual(['db', 'db.port']);
  });
});

test('a released node holds the rows of atomic calls, and counts toward the majority of a new arbiter', async () => {
  const options = { expectedNodes: 3, heartbeatMs: 200, downAfterMs: 2000 };
  const released = await startMember('released', options);
  const members = [];
  for (const name of ['a', 'b'])
    members.push(await startMember('present', { name, peers: [released.address], ...options }));
  const increment = async (own, timeoutMs) => {
    own.atomic ??= new (await own.load('./atomic')).Atomic(own.node);
    return own.atomic.increment(own.node.table('rows'), 'n', 1, { timeoutMs });
  };
  expect([await members[0].run(increment, 30_000), await members[1].run(increment, 30_000)]).toEqual([1, 2]);
  await eventually(async () => expect(await released.run(({ node }) => node.table('rows').get('n'))).toBe(2));
  await members[0].kill();
  expect(await members[1].run(increment, 30_000)).toBe(3);
});

test('a released node reads a tagged row, and passes the delete of a tag on', async () => {
  const released = await startMember('released');
  const writer = await startMember('present', { peers: [released.address] });
  await writer.run(({ node }) => {
    node
      .cache('pages')
      .set('tea', { price: 3 }, { tags: ['prices'] })
      .deleteByTag('texts');
    return node.flush();
  });
  expect(await released.run(({ node }) => node.cache('pages').get('tea'))).toEqual({ price: 3 });
  await writer.kill();
  const joiner = await startMember('present', { peers: [released.address] });
  expect(
    await joiner.run(({ node }) =>
      node
        .stats()
        .tables.map(({ name, rows }) => `${name} ${rows}`)
        .sort(),
    ),
  ).toEqual(['pages 1', 'tablemesh:live:tags:pages 1']);
});
