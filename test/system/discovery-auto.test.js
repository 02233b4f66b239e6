import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { SECRET, scratchFolder } from '../support/nodes.js';
import { expectCluster, expectHealthy, expectProblem, Lan, statusesOf } from './discovery-lan.js';

const AUTO = { discovery: 'auto', secret: SECRET, joinTimeoutMs: 100 };
const example = (path) => fileURLToPath(new URL(`../../examples/${path}`, import.meta.url));
const chosenBy = async (node) => (await node.lines('Chose a discovery strategy')).map(({ strategy }) => strategy);

test.each([
  ['mdns', 'development'],
  ['gossip', 'production'],
])('with a secret, hosts meet by %s in %s', async (strategy, NODE_ENV) => {
  const lan = new Lan();
  const nodes = await Promise.all([1, 2].map(() => lan.add().node(AUTO, { NODE_ENV })));
  await expectCluster(...nodes);
  expect(await chosenBy(nodes[0])).toEqual([strategy]);
});

test.each(['development', 'production'])('with a secret, node:cluster workers meet in %s', async (NODE_ENV) => {
  const env = { PATH: process.env.PATH, HOME: scratchFolder(), TABLEMESH_SECRET: SECRET, NODE_ENV };
  const child = new Lan().add().spawn([process.execPath, example('workers/main.js')], { env });
  const [stdout, [code]] = await Promise.all([text(child.stdout), once(child, 'exit')]);
  expect(stdout.match(/reads: hello from worker 1, hello from worker 2, hello from worker 3/g)).toHaveLength(3);
  expect(code).toBe(0);
});

test.each([
  ['mdns', 'development', '224.0.0.251'],
  ['gossip', 'production', '239.255.43.70'],
])('a host whose firewall drops %s is never ok, until it lets that in', async (strategy, NODE_ENV, group) => {
  const host = new Lan().add();
  host.ip(`xfrm policy add dst ${group} dir in action block`);
  const node = await host.node({ discovery: 'auto', secret: SECRET }, { NODE_ENV });
  await expectProblem(node, new RegExp(`^discovery: ${strategy} would not find other nodes.*firewall.*${group}`));
  expect(await statusesOf(node)).toEqual(['degraded']);
  host.ip('xfrm policy flush');
  await expectHealthy(node);
});
