import { once } from 'node:events';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { fill } from '../cli/command.js';
import { engineOf } from '../support/inside.js';
import { eventually, startCluster } from '../support/nodes.js';

// A member answers these requests whoever sends them, so another node stands in for the client. The names and bytes
// are written out: they are what every later release has to understand.

/** One frame: the table "t", and its row "k" with the value true and no deadline. */
const FRAME = Buffer.from(
  '3a000000008000817481000000000000000000000000000000000000000000000000000000000000000005816b000000000000f03f000000000000f03f0103',
  'hex',
);

async function memberAndClient() {
  const [member, client] = await startCluster(2);
  const ask = (name, request) => client.channels.request('a', `tablemesh:visitor:${name}`, request);
  return { member, client, ask };
}

async function outcomeOf(ask, job) {
  for (;;) {
    const outcome = await ask('outcome', { job });
    if (outcome.done) return outcome;
  }
}

test('an upload may be cut anywhere, writes nothing before its commit, and reads back as the same frame', async () => {
  const { member, ask } = await memberAndClient();
  const { job } = await ask('upload', {});
  for (const byte of FRAME) await ask('append', { job, bytes: Buffer.of(byte) });
  expect(member.tables()).toEqual([]);
  await ask('commit', { job, mode: 'keep', dryRun: false });
  expect(await outcomeOf(ask, job)).toMatchObject({ written: 1, skipped: 0, expired: 0, deleted: 0, repeated: 0 });
  expect([...member.table('t')]).toEqual([['k', true]]);

  expect(await ask('tables', {})).toMatchObject({
    tables: [{ name: 't', type: 'table', rows: 1, bytes: expect.toSatisfy((bytes) => bytes > 1) }],
  });
  expect(await ask('describe', { table: 't' })).toMatchObject({ now: expect.any(Number), type: 'table' });
  const read = await ask('read', { tables: ['t'], match: true, limit: 5 });
  expect(read.rows).toBe(1);
  expect(await ask('next', { job: read.job })).toMatchObject({ bytes: FRAME, passed: 1, done: true });
  expect(await ask('delete', { table: 't', key: 'k' })).toMatchObject({ existed: true });
});

test('a commit is carried through though its client leaves at once, and the member closes', async () => {
  const { member, client, ask } = await memberAndClient();
  const { job } = await ask('upload', {});
  const keys = [...'abcdefghijklmnopqrstuvwxyz'];
  const frames = keys.map((key) => Buffer.from(FRAME.toString('latin1').replace('k', key), 'latin1'));
  await ask('append', { job, bytes: Buffer.concat(frames) });
  member.table('t').watch(() => member.close());
  const requests = [ask('commit', { job, mode: 'keep' }), ask('leave', {})];
  await Promise.allSettled([once(member, 'close'), ...requests]);
  expect([...client.table('t').keys()]).toEqual(keys);
});

test('a read gives the rows of one moment, in chunks of at most 256 KiB', async () => {
  const { member, ask } = await memberAndClient();
  const table = fill(member, 't', 6000);
  const { job } = await ask('read', {});
  table.clear();
  let chunk;
  let chunks = 0;
  for (; !chunk?.done; chunks++) {
    chunk = await ask('next', { job });
    expect(chunk.bytes.length).toBeLessThanOrEqual(256 * 1024);
  }
  expect(chunk.passed).toBe(6000);
  expect(chunks).toBeGreaterThan(2);
});

test('a field that the member does not know is refused, since it may be what keeps a request harmless', async () => {
  const { ask } = await memberAndClient();
  const { job } = await ask('upload', {});
  await expect(ask('commit', { job, mode: 'replace', onlyIf: 1 })).rejects.toMatchObject({ code: 'INVALID_OPTION' });
  await expect(ask('commit', { job })).rejects.toMatchObject({ code: 'INVALID_OPTION' });
  await expect(ask('reboot', {})).rejects.toMatchObject({ code: 'NO_HANDLER' });
});

test('an upload with a fault in it, or an unfinished frame, cannot be committed', async () => {
  const { member, ask } = await memberAndClient();
  for (const tail of [Buffer.from('0100000000ff', 'hex'), Buffer.from('ffffffff00', 'hex'), FRAME.subarray(0, 9)]) {
    const { job } = await ask('upload', {});
    await ask('append', { job, bytes: FRAME });
    await ask('append', { job, bytes: tail }).catch((error) => expect(error.code).toBe('MALFORMED'));
    await expect(ask('commit', { job, mode: 'overwrite' })).rejects.toThrow(/no longer keeps|out of place/);
  }
  expect(member.tables()).toEqual([]);
});

test('malformed requests and damaged frames get an answer, and leave the member well', async () => {
  const { member, ask } = await memberAndClient();
  member.table('kept').set('a', 1);
  const known = (error) => expect(['HANDLER_FAILED', 'TIMEOUT', 'NODE_DOWN']).not.toContain(error.code);
  const names = fc.constantFrom(...'tables describe report read next delete append commit outcome renew'.split(' '));
  const field = fc.constantFrom(...'table tables key keys match limit job bytes mode horizon __proto__'.split(' '));
  const request = fc.oneof(fc.jsonValue(), fc.dictionary(field, fc.jsonValue({ maxDepth: 1 }), { maxKeys: 3 }));
  await fc.assert(
    fc.asyncProperty(names, request, (name, given) =>
      ask(name, given)
        .catch(known)
        .then(() => true),
    ),
    { seed: 6, numRuns: 300 },
  );
  await fc.assert(
    fc.asyncProperty(fc.nat(FRAME.length - 1), fc.nat(255), async (at, byte) => {
      const { job } = await ask('upload', {});
      const bytes = Buffer.from(FRAME).fill(byte, at, at + 1);
      await ask('append', { job, bytes })
        .then(() => ask('commit', { job, mode: 'overwrite' }))
        .then(() => outcomeOf(ask, job))
        .catch(known);
      await ask('leave', {});
    }),
    { seed: 6, numRuns: 200 },
  );
  expect(member.health()).toEqual({ status: 'ok', problems: [] });
  expect([...member.table('kept')]).toEqual([['a', 1]]);
});

test('a member keeps at most 64 jobs, and frees those of a client that falls silent', async () => {
  const { member, ask } = await memberAndClient();
  const after = vi.spyOn(engineOf(member).runtime, 'after');
  onTestFinished(() => after.mockRestore());
  const { job } = await ask('upload', {});
  for (let jobs = 1; jobs < 64; jobs++) await ask('upload', {});
  await expect(ask('upload', {})).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' });
  const [, endLease] = after.mock.calls.findLast(([delayMs]) => delayMs === 30_000);
  endLease();
  await expect(ask('append', { job, bytes: FRAME })).rejects.toMatchObject({ code: 'NOT_FOUND' });
  expect(await ask('upload', {})).toEqual({ job: job + 64 });
});

test('a watch that is not read is ended, after the changes that were kept', async () => {
  const { member, ask } = await memberAndClient();
  const table = member.table('t');
  const { job } = await ask('watch', { table: 't' });
  for (let change = 0; change < 40; change++) table.set('k', Buffer.alloc(512 * 1024, change));
  let bytes = 0;
  const readAll = async () => {
    for (;;) bytes += (await ask('next', { job })).bytes.length;
  };
  await expect(readAll()).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' });
  expect(Math.round(bytes / 1024 / 1024)).toBe(32);
  await eventually(() => expect(member.health().status).toBe('ok'));
});
