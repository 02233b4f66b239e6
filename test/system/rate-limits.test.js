import { expect, test } from 'vitest';
import { eventually } from '../support/nodes.js';
import { startMember } from './release/members.js';

const CLIENTS = 30;
const upTo = (count) => Array.from({ length: count }, (_, at) => at + 1);

/** Processes of these versions, each with a store. */
async function startLimiters(...versions) {
  const members = [];
  for (const version of versions) {
    const member = await startMember(version, { peers: members.map(({ address }) => address) });
    member.pid = await member.run(async (member, count) => {
      const { RateLimitStore } = await member.load('./express-rate-limit');
      const store = new RateLimitStore({ node: member.node });
      store.init({ windowMs: 600_000 });
      const clients = Array.from({ length: count }, (_, at) => `client ${at}`);
      member.each = (call) => Promise.all(clients.map(async (client) => (await store[call](client)).totalHits));
      return process.pid;
    }, CLIENTS);
    members.push(member);
  }
  return members;
}

/** Hits every client on each member at once, and gives for each client its totals, in order. */
async function burst(members) {
  const answers = await Promise.all(members.map(({ run }) => run(({ each }) => each('increment'))));
  return upTo(CLIENTS).map((_, at) => answers.map((totals) => totals[at]).sort((one, other) => one - other));
}

const all = (totals) => Array(CLIENTS).fill(totals);

test.each(['kill', 'exit'])('no hit is forgotten when the process that answered it ends by %s', async (way) => {
  const members = await startLimiters(...Array(4).fill('present'));
  expect(await burst(members)).toEqual(all([1, 2, 3, 4]));

  // It ends in the turn in which its own hits are answered.
  const ending = members.pop().run(async ({ each }, way) => {
    await each('increment');
    if (way === 'kill') process.kill(process.pid, 'SIGKILL');
    else process.exit();
  }, way);
  await expect(ending).rejects.toThrow('ended');
  expect(await burst(members)).toEqual(all([6, 7, 8]));

  // This one has just counted for the others.
  process.kill(members.pop().pid, way === 'kill' ? 'SIGKILL' : 'SIGTERM');
  expect(await burst(members)).toEqual(all([9, 10]));
});

test('a process that stands still fails no request, and when it wakes nothing is counted twice', async () => {
  const members = await startLimiters('present', 'present', 'present');
  const [first, second, still] = members;
  expect(await burst(members)).toEqual(all([1, 2, 3]));
  process.kill(still.pid, 'SIGSTOP');
  expect(await burst([first, second])).toEqual(all([4, 5]));
  expect(await burst([first, second])).toEqual(all([6, 7]));
  process.kill(still.pid, 'SIGCONT');
  expect(await burst([still])).toEqual(all([8]));
  await eventually(async () => {
    for (const { run } of members) expect(await run(({ each }) => each('get'))).toEqual(all(8));
  });
});

test('a process of the last release counts by itself, and the counts add up on both', async () => {
  const members = await startLimiters('released', 'present', 'present');
  const [released, ...present] = members;
  expect(await burst([released])).toEqual(all([1]));
  await released.run(({ node }) => node.flush());
  expect(await burst(present)).toEqual(all([2, 3]));
  await released.run(({ node }) => node.catchUp());
  expect(await burst([released])).toEqual(all([4]));
});
