import { expect, test } from 'vitest';
import { eventually } from '../support/nodes.js';
import { startMember } from './release/members.js';

/** The last release drops a server that it has not heard from for this long. */
const DROPPED_AFTER_MS = 11_000;

test("beside a server of the last release, each lists the other's rooms and sockets, however long they idle", async () => {
  const members = [];
  for (const version of ['released', 'present']) {
    const member = await startMember(version, { peers: members.map(({ address }) => address) });
    await member.run(async (member, version) => {
      const require = process.getBuiltinModule('node:module').createRequire(`${process.cwd()}/`);
      const [{ Server }, { createServer }] = [require('socket.io'), require('node:http')];
      const { createAdapter } = await member.load('./socket.io');
      const server = createServer().listen(0, '127.0.0.1');
      member.io = new Server(server, { adapter: createAdapter({ node: member.node }) });
      await new Promise((resolve) => server.once('listening', resolve));
      require('socket.io-client').io(`http://127.0.0.1:${server.address().port}`);
      const socket = await new Promise((resolve) => member.io.once('connection', resolve));
      socket.join(version);
    }, version);
    members.push(member);
  }
  const [released, present] = members;
  const rooms = await present.run(({ io }) => io.of('/').adapter.allRooms());
  expect([...rooms]).toEqual(expect.arrayContaining(['released', 'present']));

  // Only time can show that it is not dropped.
  const startedAt = Date.now();
  const counts = new Set();
  await eventually(async () => {
    counts.add(await released.run(({ io }) => io.of('/').adapter.serverCount()));
    expect(Date.now() - startedAt).toBeGreaterThan(DROPPED_AFTER_MS + 1000);
  });
  expect(counts).toEqual(new Set([2]));
  for (const { run } of members) expect(await run(async ({ io }) => (await io.fetchSockets()).length)).toBe(2);
});
