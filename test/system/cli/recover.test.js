import { Atomic } from 'tablemesh/atomic';
import { expect, test } from 'vitest';
import { closedAddress, expectRefusal, jsonLines, run, runJson, serve, startServe } from '../../cli/command.js';
import { freePort } from '../../support/network.js';
import { eventually, scratchFolder, startNode } from '../../support/nodes.js';

const tokenOf = (atomic, timeoutMs) => atomic.lock('report', ({ fencingToken }) => fencingToken, { timeoutMs });
const consensusAt = async (member) => (await runJson(member, ['status']))[0].consensus;

async function kill(...servers) {
  for (const { child } of servers) child.kill('SIGKILL');
  await Promise.all(servers.map(({ ended }) => ended));
}

/** Three voters with folders, each in a process of its own, and an app that is a learner. */
async function startGroup(flags = []) {
  const folders = [scratchFolder(), scratchFolder(), scratchFolder()];
  const a = await serve(['--name', 'a', '--data-dir', folders[0], ...flags]);
  const join = (name, at) => serve(['--name', name, '--data-dir', folders[at + 1], '--peers', a.address]);
  const [b, c] = await Promise.all(['b', 'c'].map(join));
  const app = await startNode({ name: 'app', peers: [a.address] });
  const atomic = new Atomic(app);
  const token = await tokenOf(atomic);
  await eventually(async () => {
    const { voters, learners } = await consensusAt(a);
    expect([voters.toSorted(), learners]).toEqual([['a', 'b', 'c'], ['app']]);
  });
  return { a, b, c, app, atomic, token, folders };
}

test('status shows the group, and recover changes nothing while it has a leader', async () => {
  const { a } = await startGroup();
  const { leader, ...rest } = await consensusAt(a);
  expect(rest).toMatchObject({ mayFail: 1, missing: [] });
  expect((await run(a, ['status'])).stdout).toContain(
    `\n\nLeader:    ${leader}\nVoters:    a, b, c (1 may fail)\nLearners:  app\n`,
  );
  expect(await run(a, ['recover'])).toEqual({
    code: 0,
    stdout: `a has a leader, ${leader}. Nothing was changed.\n`,
    stderr: '',
  });
  expect(await runJson(a, ['recover', '--yes'])).toEqual([{ recovered: false, member: 'a', leader, missing: [] }]);
  expect(await consensusAt(a)).toEqual({ leader, ...rest });
});

test('after the loss of a majority, recover names it and what may be lost, and with --yes calls go on', async () => {
  const { a, b, c, atomic, token } = await startGroup();
  await kill(b, c);
  await eventually(async () => expect((await consensusAt(a)).missing.toSorted()).toEqual(['b', 'c']));
  // A leader that hears of one death before the other begins to promote the app.
  expect((await run(a, ['status'])).stdout).toMatch(
    /Leader: +none\nVoters: +(a, b, c\nLearners: +app|a, app, b, c\nLearners: +-)\nMissing: +b, c\n/,
  );

  const unasked = await run(a, ['recover']);
  expect(unasked).toMatchObject({ code: 2, stdout: '' });
  expect(unasked.stderr).toMatch(/Missing: b, c\..*only they hold are lost.*both sides answer.*Give --yes/s);
  expect(await consensusAt(a)).toMatchObject({ leader: null, mayFail: 0 });

  const { code, stdout } = await run(a, ['recover', '--yes']);
  expect([code, stdout]).toEqual([0, expect.stringMatching(/^Recovered without b, c\. The leader is a\w*\.\n$/)]);
  expect(await tokenOf(atomic, 30_000)).toBeGreaterThan(token);
  await eventually(async () => expect(await consensusAt(a)).toMatchObject({ voters: ['a'], missing: [] }));
});

test('serve --recover auto goes on by itself', async () => {
  const { a, b, c, atomic, token } = await startGroup(['--recover', 'auto']);
  await kill(b, c);
  expect(await eventually(() => tokenOf(atomic), 60_000)).toBeGreaterThan(token);
  await eventually(async () => expect(await consensusAt(a)).toMatchObject({ voters: ['a'], missing: [] }));
});

test('a member whose folder is of another group is named, and joins that of its peers once it is recovered', async () => {
  const { a, b, c, app, folders } = await startGroup();
  await kill(a, b, c);
  await app.close();
  const other = await startNode({ name: 'other' });
  await tokenOf(new Atomic(other));
  const aside = await startNode({ name: 'a', dataDir: folders[0], peers: [other.address], joinTimeoutMs: 1000 });
  await eventually(async () =>
    expect((await run(other, ['status'])).stdout).toMatch(/\na +consensus: .*another group/),
  );
  expect(await run(other, ['recover'])).toEqual({
    code: 0,
    stdout: 'other has a leader, other. Nothing was changed.\n',
    stderr: `a has no leader. If that lasts, run this command with --peers ${aside.address}.\n`,
  });

  const { code, stderr } = await run(aside, ['recover', '--yes']);
  expect([code, stderr]).toEqual([0, expect.stringContaining('Its peers have one in another group')]);
  await eventually(() => expect(other.health().consensus.voters).toContain('a'));
  await eventually(async () => expect((await run(other, ['status'])).stdout).not.toContain('consensus:'));
});

test('a member that still waits to join says so, and is not recovered', async () => {
  const { a, b, c, app, folders } = await startGroup();
  await kill(a, b, c);
  await app.close();
  const listen = `127.0.0.1:${await freePort()}`;
  startServe(['--name', 'a', '--data-dir', folders[0], '--listen', listen]);
  await eventually(async () =>
    expectRefusal(await run(listen, ['recover', '--yes', '--timeout', '1s']), 1, /It waits for [bc], [bc]/),
  );
  expect(await consensusAt(listen)).toMatchObject({ leader: null });
});

test('where too few are online to found a group, it founds one, through a member that needs none too', async () => {
  const server = await serve(['--name', 'a']);
  expect((await runJson(server, ['status']))[0]).not.toHaveProperty('consensus');
  expect((await run(server, ['status'])).stdout).not.toMatch(/Leader|Voters/);
  const absent = await Promise.all([1, 2, 3].map(closedAddress));
  const app = await startNode({ name: 'app', peers: [server.address, ...absent] });
  const atomic = new Atomic(app);
  await expect(tokenOf(atomic, 500)).rejects.toMatchObject({ code: 'NO_QUORUM' });

  const [outcome] = await runJson(server, ['recover', '--yes']);
  expect({ ...outcome, missing: outcome.missing.toSorted() }).toEqual({
    recovered: true,
    member: 'a',
    leader: expect.stringMatching(/^(a|app)$/),
    missing: absent.toSorted(),
  });
  expect(await tokenOf(atomic)).toBeGreaterThan(0);
});

test('with fewer than a majority of expectedNodes, it says that calls are still refused', async () => {
  const server = await serve(['--name', 'a', '--expected-nodes', '3']);
  const { code, stdout, stderr } = await run(server, ['recover', '--yes', '--json']);
  expect([code, jsonLines(stdout), stderr]).toEqual([
    0,
    [{ recovered: true, member: 'a', leader: 'a', missing: [] }],
    'Calls are still refused: it needs 2 of the 3 expected nodes and sees 1.\n',
  ]);
});
