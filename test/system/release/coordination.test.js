import { expect, test } from 'vitest';
import { eventually, scratchFolder } from '../../support/nodes.js';
import { startMember } from './members.js';

const PATIENT = { timeoutMs: 60_000 };

/** A member with its `atomic`, `tasks`, `config` and `rows`. */
async function start(version, name, peers = [], options = {}) {
  const member = await startMember(version, { name, peers: peers.map(({ address }) => address), ...options });
  await member.run(async (own) => {
    own.atomic = new (await own.load('./atomic')).Atomic(own.node);
    own.tasks = new (await own.load('./tasks')).Tasks(own.node);
    own.config = new (await own.load('./config')).Config(own.node);
    own.rows = own.node.table('rows');
  });
  return member;
}

const increment = ({ atomic, rows }, options) => atomic.increment(rows, 'n', 1, options);
const tokenOf = ({ atomic }, options) => atomic.lock('x', ({ fencingToken }) => fencingToken, options);
const close = ({ node }) => node.close();
const refusal = (name) => ({
  code: 'NO_QUORUM',
  message: expect.stringMatching(`0\\.2\\.0.*: ${name}\\..*tablemesh recover`),
});

function declare(own) {
  own.running = new Set();
  own.starts = 0;
  for (let at = 0; at < 30; at++) {
    own.tasks.singleton(`task ${at}`, async ({ signal }) => {
      own.starts++;
      own.running.add(at);
      await new Promise((resolve) => signal.addEventListener('abort', resolve));
      own.running.delete(at);
    });
  }
}

const expectRunsAll = (member) =>
  eventually(async () => expect(await member.run(({ running }) => running.size)).toBe(30));

test('beside a released node, a present one starts no singleton and its calls reject by name, until that closes', async () => {
  const old = await start('released', 'old');
  const present = await start('present', 'new', [old]);
  // The present node first, so that it has every chance to be given some.
  for (const member of [present, old]) await member.run(declare);
  expect(await old.run(increment, PATIENT)).toBe(1);
  const token = await old.run(tokenOf, PATIENT);

  const outcomes = await present.run(({ atomic, config, rows }) => {
    const options = { timeoutMs: 3000 };
    const calls = [
      atomic.increment(rows, 'n', 1, options),
      atomic.lock('x', () => 'ran', options),
      config.set('port', 1, options),
    ];
    return Promise.all(calls.map((call) => call.catch(({ code, message }) => ({ code, message }))));
  });
  expect(outcomes).toEqual(Array(3).fill(refusal('old')));
  await expectRunsAll(old);
  expect(await present.run(({ starts }) => starts)).toBe(0);

  await present.run((own, patient) => {
    own.waiting = own.atomic.increment(own.rows, 'n', 1, patient);
  }, PATIENT);
  expect(await old.run(increment, PATIENT)).toBe(2);
  await old.run(close);
  expect(await present.run(({ waiting }) => waiting)).toBe(3);
  expect(await present.run(tokenOf, PATIENT)).toBeGreaterThan(token);
  await expectRunsAll(present);
  expect(await present.run(({ starts, config }) => [starts, config.get('port')])).toEqual([30, undefined]);
});

test("a present node reads a released one's config, and erases the keys below one that it then replaces", async () => {
  const old = await start('released', 'old', [], { expectedNodes: 1 });
  const present = await start('present', 'new', [old]);
  await old.run(({ config }) => config.set('db.password', 'old'));
  await eventually(async () =>
    expect(await present.run(({ config }) => config.get())).toEqual({ db: { password: 'old' } }),
  );
  await old.run(close);
  await present.run(({ config }) => config.set('db', { host: 'new' }));
  await present.run(({ config }) => config.set('db.port', 1));
  expect(await present.run(({ config }) => config.get())).toEqual({ db: { host: 'new', port: 1 } });
  expect(await present.run(({ config }) => [...config.table.keys()])).toEqual(['db', 'db.port']);
});

/** Counts and locks until `own.stop()`, which gives what it saw once its last calls have ended. */
function keepCalling(own, patient) {
  const seen = { totals: [], holds: [], failures: [] };
  const now = () => Number(process.hrtime.bigint()) / 1e6;
  const pause = () => new Promise((resolve) => setTimeout(resolve, 5));
  let isOver = false;
  const repeat = async (call) => {
    for (; !isOver; await pause()) await call().catch(({ code, message }) => seen.failures.push(`${code} ${message}`));
  };
  const hold = async ({ fencingToken }) => {
    const from = now();
    await pause();
    seen.holds.push({ token: fencingToken, from, to: now() });
  };
  const loops = [
    repeat(async () => seen.totals.push(await own.atomic.increment(own.rows, 'n', 1, patient))),
    repeat(() => own.atomic.lock('x', hold, patient)),
  ];
  own.seen = seen;
  own.stop = () => {
    isOver = true;
    return Promise.all(loops).then(() => seen);
  };
}

async function expectProgress(member) {
  const progress = () => member.run(({ seen }) => [seen.totals.length, seen.holds.length]);
  const before = await progress();
  await eventually(async () =>
    expect((await progress()).map((count, at) => count > before[at] + 2)).toEqual([true, true]),
  );
}

test.each([
  ['no option', () => ({})],
  ['expectedNodes and folders', () => ({ expectedNodes: 3, dataDir: scratchFolder() })],
])(
  'a released cluster that counts and locks is upgraded with nothing lost or counted twice: %s',
  async (_, options) => {
    const [old, present] = [[], []];
    for (const name of 'abc') old.push(await start('released', `old-${name}`, old, options()));
    for (const member of old) await member.run(keepCalling, PATIENT);
    for (const member of old) await expectProgress(member);
    for (const name of 'abc') present.push(await start('present', `new-${name}`, [...old, ...present], options()));
    for (const member of present) await member.run(keepCalling, PATIENT);

    const seen = [];
    for (const member of old) {
      await expectProgress(member);
      for (const one of present)
        expect(await one.run(({ seen }) => seen)).toEqual({ totals: [], holds: [], failures: [] });
      seen.push(await member.run(({ stop }) => stop()));
      await member.run(close);
    }
    for (const member of present) await expectProgress(member);
    for (const member of present) seen.push(await member.run(({ stop }) => stop()));

    expect(seen.flatMap(({ failures }) => failures)).toEqual([]);
    const totals = seen.flatMap(({ totals }) => totals).sort((one, other) => one - other);
    expect(totals).toEqual(totals.map((_, at) => at + 1));
    expect(await present[0].run(increment, PATIENT)).toBe(totals.length + 1);
    const holds = seen.flatMap(({ holds }) => holds).sort((one, other) => one.from - other.from);
    const follows = (hold, at) => at === 0 || (hold.token > holds[at - 1].token && hold.from >= holds[at - 1].to);
    expect(holds.filter((hold, at) => !follows(hold, at))).toEqual([]);
  },
);

test('a released node that was killed needs recover(), and from then on one is refused by name', async () => {
  const old = await start('released', 'old');
  const present = await start('present', 'new', [old]);
  expect(await old.run(increment, PATIENT)).toBe(1);
  const token = await old.run(tokenOf, PATIENT);
  await old.run(({ node }) => node.flush());
  await old.kill();
  await expect(present.run(increment)).rejects.toMatchObject(refusal('old'));

  expect(await present.run(({ node }) => node.recover())).toEqual({ missing: ['old'] });
  expect(await present.run(increment, PATIENT)).toBe(2);
  expect(await present.run(tokenOf, PATIENT)).toBeGreaterThan(token);

  await expect(start('released', 'late', [present])).rejects.toMatchObject({
    code: 'PROTOCOL_MISMATCH',
    message: expect.stringMatching(/speaks protocol .* Upgrade the older/),
  });
  await eventually(() => expect(present.output()).toContain('runs tablemesh 0.2.0'));
  expect(await present.run(increment, PATIENT)).toBe(3);
});

test('nodes that use only tables mix freely, also after every released one has gone', async () => {
  const write = ({ node }) => {
    node.table('rows').set(node.name, 1);
    return node.flush();
  };
  const first = await startMember('released', { name: 'a' });
  const present = await startMember('present', { name: 'b', peers: [first.address] });
  await first.run(write);
  await first.run(close);
  const other = await startMember('present', { name: 'c', peers: [present.address] });
  const late = await startMember('released', { name: 'd', peers: [other.address] });
  const members = [present, other, late];
  for (const member of members) await member.run(write);
  const look = ({ node }) => [
    [...node.table('rows').keys()].sort().join(''),
    node.health().status,
    node.health().consensus,
  ];
  for (const member of members)
    await eventually(async () => expect(await member.run(look)).toEqual(['abcd', 'ok', undefined]));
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
