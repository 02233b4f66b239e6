import { expect, test } from 'vitest';
import { eventually } from '../support/nodes.js';
import { startMember } from './release/members.js';

test('a node of the last release does not run a task again that failed on a present one', async () => {
  const declare = async (own) => {
    own.tasks = new (await own.load('./tasks')).Tasks(own.node);
    own.runs = 0;
    own.tasks.singleton('job', () => Promise.reject(new Error(`no luck ${++own.runs}`)), { restart: 'temporary' });
  };
  const present = await startMember('present');
  await present.run(declare);
  await eventually(async () => expect(await present.run(({ tasks }) => tasks.state('job'))).toBe('failed'));
  const released = await startMember('released', { peers: [present.address] });
  await released.run(declare);
  await present.run(({ node }) => node.close());
  // A task that is declared later starts no sooner than the first would.
  await released.run(({ tasks }) => new Promise((resolve) => tasks.singleton('later', () => resolve())));
  expect(await released.run(({ runs, node }) => [runs, node.health().problems])).toEqual([0, []]);
});
