import { Beacon } from 'tablemesh/beacon';
import { Services } from 'tablemesh/services';
import { Tasks } from 'tablemesh/tasks';
import { expect, test } from 'vitest';
import { startMember } from '../../services/processes.js';
import { recordWork } from '../../services/work.js';
import { eventually, SECRET, startCluster } from '../../support/nodes.js';

const BRISK = { heartbeatMs: 100, downAfterMs: 1000 };
/** Leases and claims run by the clock, so they must outlast the stalls of a busy machine. */
const STEADY = { heartbeatMs: 100, downAfterMs: 4000 };

async function join(peer, options, timing = BRISK) {
  const member = startMember({ ...options, node: { name: 'x', secret: SECRET, peers: [peer.address], ...timing } });
  await eventually(() => expect(member.events('ready'), member.errors).toHaveLength(1));
  return member;
}

test.each([
  ['with another role', 'mail'],
  ['with none', undefined],
])(
  'a node that is killed and started again at once %s is one member, without its old registrations',
  async (_, role) => {
    const [node] = await startCluster(1);
    const [beacon, services] = [new Beacon(node), new Services(node)];
    const first = await join(node, { role: 'gate' }, {});
    expect(beacon.nodes()).toMatchObject([{ node: 'x', resource: 'gate', status: 'online' }]);
    await first.kill();
    const [{ address }] = (await join(node, { role }, {})).events('ready');

    expect(node.members().slice(1)).toEqual([{ name: 'x', address, status: 'online' }]);
    expect(beacon.nodes()).toMatchObject(role ? [{ node: 'x', resource: role, status: 'online' }] : []);
    expect(services.discover()).toMatchObject(role ? [{ node: 'x', name: role }] : []);
    await eventually(() => expect([beacon.table.size, services.table.size]).toEqual(role ? [1, 1] : [0, 0]));
  },
);

test('the registrations of a node that was frozen for longer than downAfterMs come back by themselves', async () => {
  const [node] = await startCluster(1, BRISK);
  const [beacon, services] = [new Beacon(node, { forgetAfterMs: 1 }), new Services(node)];
  const member = await join(node, { role: 'gate' });
  member.signal('SIGSTOP');
  await eventually(() => expect([beacon.nodes(), services.discover()]).toEqual([[], []]));
  member.signal('SIGCONT');
  await eventually(() => expect(beacon.nodes()).toMatchObject([{ resource: 'gate', status: 'online' }]));
  expect(await services.call('gate')).toBeTypeOf('number');
});

test('a singleton moves when its node is killed', async () => {
  const [node] = await startCluster(1, STEADY);
  const member = await join(node, { singleton: 'billing' }, STEADY);
  const tasks = new Tasks(node);
  const work = recordWork();
  await eventually(() => expect(tasks.lookup('billing')).toEqual([{ node: 'x', fencingToken: expect.any(Number) }]));
  const [before] = tasks.lookup('billing');
  tasks.singleton('billing', work.on(node));
  await member.kill();
  expect(work.log).toEqual([]);
  await eventually(() => expect(work.nodes()).toEqual(['a']));
  expect(tasks.lookup('billing')).toEqual([{ node: 'a', fencingToken: expect.any(Number) }]);
  expect(tasks.lookup('billing')[0].fencingToken).toBeGreaterThan(before.fencingToken);
});

test('with expectedNodes, a frozen holder finds its signal aborted on waking, and the new holder carries on', async () => {
  const options = { ...STEADY, expectedNodes: 3 };
  const [node] = await startCluster(2, options);
  const member = await join(node, { singleton: 'billing' }, options);
  await eventually(() => expect(member.events('work')).not.toEqual([]));
  const tasks = new Tasks(node);
  const work = recordWork();
  tasks.singleton('billing', work.on(node));
  member.signal('SIGSTOP');
  await eventually(() => expect(work.nodes()).toEqual(['a']));
  const wokenAt = Number(process.hrtime.bigint()) / 1e6;
  member.signal('SIGCONT');

  await eventually(() => expect(member.events('stop')).toMatchObject([{ code: 'NO_QUORUM' }]));
  await eventually(() => expect(tasks.table.size).toBe(2));
  expect(member.events('work').filter(({ at }) => at > wokenAt)).toEqual([]);
  expect(work.log).toEqual(['a starts']);
  expect(await member.kill('SIGTERM')).toBe(0);
});
