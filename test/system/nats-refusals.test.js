import { expect, test } from 'vitest';
import { eventually, linked } from '../support/nodes.js';
import { startNats } from './nats-server.js';

const nats = { user: 'app', pass: 'a-password' };
const allowing = (permissions) =>
  `authorization { users = [{ user: app, password: "a-password", permissions: { ${permissions} } }] }`;
const ALL = allowing('publish: "tablemesh.>", subscribe: "tablemesh.>"');

const degraded = (node, pattern) =>
  eventually(() => expect(node.health().problems).toContainEqual(expect.stringMatching(pattern)));
const ok = (node) => eventually(() => expect(node.health()).toEqual({ status: 'ok', problems: [] }));

test.each(['the first connection', 'a later one'])(
  'a limit on subscriptions that meets %s shows until it is raised',
  async (when) => {
    const server = await startNats(when === 'a later one' ? '' : 'max_subscriptions: 1');
    const restart = async (config) => {
      await server.kill();
      server.configure(config);
      await server.start();
    };
    const node = server.open();
    await node.ready();
    if (when === 'a later one') await restart('max_subscriptions: 1');
    else expect(node.health().status).toBe('degraded');
    await degraded(node, /^transport: .*maximum subscriptions exceeded. A node needs 2/);
    await restart('');
    await ok(node);
    await linked(node, server.open());
  },
);

test.each([
  ['publishing', 'publish: "other.>"', /Violation for Publish.*subjects under tablemesh/],
  ['publishing to one node', 'publish: "tablemesh.default.all"', /Violation for Publish/],
  ['subscribing', 'subscribe: "other.>"', /Violation for Subscription/],
])('a lone node that is denied %s for a while says so for that while', async (_, permissions, pattern) => {
  const server = await startNats(ALL);
  const [node] = await server.cluster(1, { nats });
  expect(node.health().status).toBe('ok');
  server.configure(allowing(permissions));
  server.signal('SIGHUP');
  await degraded(node, pattern);
  const refusals = () => server.output.match(/Violation/g)?.length ?? 0;
  const [before, statuses] = [refusals(), new Set()];
  await eventually(() => {
    statuses.add(node.health().status);
    expect(refusals()).toBeGreaterThan(before + 2);
  });
  expect([...statuses]).toEqual(['degraded']);
  server.configure(ALL);
  server.signal('SIGHUP');
  await ok(node);
  await linked(node, server.open({ nats }));
});

test('writes that were made while publishing was denied arrive once it is allowed', async () => {
  const server = await startNats(ALL);
  const [a, b] = await server.cluster(2, { nats });
  server.configure(allowing('publish: "other.>"'));
  server.signal('SIGHUP');
  await degraded(a, /^transport: /);
  a.table('users').set('ann', 1);
  await degraded(b, /^transport: /);
  server.configure(ALL);
  server.signal('SIGHUP');
  await eventually(() => expect(b.table('users').get('ann')).toBe(1));
  await Promise.all([a, b].map(ok));
});
