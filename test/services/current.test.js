import { Beacon } from 'tablemesh/beacon';
import { createCacheHandler, createUseCacheHandler } from 'tablemesh/next';
import { Services } from 'tablemesh/services';
import { expect, test, vi } from 'vitest';
import { hostOf } from '../support/inside.js';
import { openNode } from '../support/nodes.js';

/** Puts the node behind, as after a stall, until `catchUp` has run. */
function behind(node, catchUp) {
  const caughtUp = new Promise(setImmediate).then(() => current.mockRestore()).then(catchUp);
  const current = vi.spyOn(hostOf(node).waits, 'current').mockReturnValue(caughtUp);
}

test('a call on a node that is behind finds the instance that it had missed', async () => {
  const node = openNode();
  await node.ready();
  const services = new Services(node);
  behind(node, () => services.register('echo', (message) => message));
  const message = { count: 1 };
  const reply = services.call('echo', message);
  message.count++;
  expect(await reply).toEqual({ count: 1 });
});

test('waitForRequirements on a node that is behind gives the registration of now', async () => {
  const node = openNode();
  const beacon = new Beacon(node);
  const register = (meta) => beacon.register({ resource: 'gate', requirements: ['gate'], meta });
  await register('old');
  behind(node, () => register('new'));
  expect(await beacon.waitForRequirements()).toMatchObject([{ meta: 'new' }]);
});

test("Next.js's handlers on a node that is behind serve nothing that was revalidated", async () => {
  const node = openNode();
  const pages = new (createCacheHandler({ node: () => node }))({});
  const functions = createUseCacheHandler({ node: () => node });
  const timestamp = performance.timeOrigin + performance.now();
  await pages.set('key', { kind: 'FETCH' }, { fetchCache: true, tags: ['posts'] });
  await functions.set('key', { value: new Blob(['old']).stream(), tags: ['posts'], timestamp, expire: 600 });
  const read = () => Promise.all([pages.get('key', { kind: 'FETCH' }), functions.get('key', [])]);
  expect(await read()).toEqual([expect.anything(), expect.anything()]);
  behind(node, () => Promise.all([pages.revalidateTag('posts'), functions.updateTags(['posts'])]));
  expect(await read()).toEqual([null, undefined]);
});
