import { join } from 'node:path';
import fc from 'fast-check';
import { Config } from 'tablemesh/config';
import { expect, onTestFinished, test, vi } from 'vitest';
import { requestsArrived } from '../../support/cache-nodes.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, scratchFolder, startCluster } from '../../support/nodes.js';

const THREE = { expectedNodes: 3 };
const configsOf = (nodes) => nodes.map((node) => new Config(node));
const code = (promise) => promise.then(JSON.stringify, (error) => error.code);

/** From here on a timeout comes only when the test advances the timers, as `eventually` does while it waits. */
async function holdTimeouts(node) {
  new Config(node);
  await eventually(() => expect(node.health().consensus.voters).toHaveLength(node.members().length));
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
}

/** Resolves once `node` is asked for its vote, to the function that casts it. */
function voteAskedOf(node) {
  return new Promise((asked) => new Config(node, { validate: () => new Promise(asked) }));
}

async function expectUntouched(nodes) {
  for (const node of nodes) await node.catchUp();
  expect(configsOf(nodes).map(({ table }) => table.size)).toEqual(nodes.map(() => 0));
}

test('a change is on every node when set resolves, those without a Config and later ones too', async () => {
  const nodes = await startCluster(3, THREE);
  await new Config(nodes[0]).set('limits.upload', 10);
  expect(configsOf(nodes).map((config) => config.get('limits'))).toEqual(nodes.map(() => ({ upload: 10 })));
});

test.each([
  ['returns false', () => false, 'returned false'],
  ['returns a reason', async () => 'too large', 'too large'],
  ['returns an error', () => new RangeError('too large'), 'too large'],
  ['throws', () => JSON.parse('{'), 'JSON'],
])('a peer whose validate %s vetoes, against a majority, and the change appears nowhere', async (_, validate, why) => {
  const network = await startNetwork(3, THREE);
  const [a, , c] = network.nodes;
  new Config(c, { validate });
  new Config(c, { validate: () => true });
  network.slow(20, c);
  await expect(new Config(a).set('limits.upload', 1e9)).rejects.toMatchObject({
    code: 'REJECTED',
    message: expect.stringMatching(new RegExp(`"c" refused .*${why}`)),
  });
  await expectUntouched(network.nodes);
});

test('validate runs here first, and sees who asks and the config as it would be', async () => {
  const [a, b] = await startCluster(2, THREE);
  const asked = [];
  const config = new Config(a, { validate: (_key, _value, { next }) => next.pool.min <= (next.pool.max ?? Infinity) });
  new Config(b, { validate: (...all) => void asked.push(all) });
  await config.set('pool.min', 5);
  expect(await code(config.set('pool.max', 4))).toBe('REJECTED');
  expect(await code(config.delete('pool.min'))).toBe('REJECTED');
  expect(asked).toEqual([['pool.min', 5, { from: 'a', next: { pool: { min: 5 } } }]]);
});

test('a minority change appears nowhere, even after healing, and the majority carries on', async () => {
  const network = await startNetwork(3, THREE);
  const [a, b, c] = configsOf(network.nodes);
  await a.set('mode', 'before');
  network.cut(network.nodes[0]);
  expect(await Promise.all([code(a.set('mode', 'minority')), code(a.set('other', 1))])).toEqual([
    'NO_QUORUM',
    'NO_QUORUM',
  ]);
  await b.set('mode', 'majority');
  expect(a.get()).toEqual({ mode: 'before' });
  await network.heal();
  for (const config of [a, b, c]) await config.catchUp();
  for (const config of [a, b, c]) expect(config.get()).toEqual({ mode: 'majority' });
});

test('votes that come too late commit nothing', async () => {
  const nodes = await startCluster(2, THREE);
  await holdTimeouts(nodes[0]);
  const asked = voteAskedOf(nodes[1]);
  const outcome = code(new Config(nodes[0]).set('mode', 'late', { timeoutMs: 300 }));
  const vote = await asked;
  await vi.advanceTimersByTimeAsync(300);
  expect(await outcome).toBe('NO_QUORUM');
  vote(true);
  await expectUntouched(nodes);
});

test('a change that is aborted during the vote commits nothing', async () => {
  const nodes = await startCluster(2, THREE);
  const abort = new AbortController();
  new Config(nodes[1], { validate: () => abort.abort() });
  expect(await code(new Config(nodes[0]).set('mode', 'x', { signal: abort.signal }))).toBe('ABORTED');
  await expectUntouched(nodes);
});

test('a peer that does not vote does not hold up a majority', async () => {
  const [a, b, c] = await startCluster(3, THREE);
  await holdTimeouts(a);
  const asked = voteAskedOf(c);
  const done = new Config(a).set('mode', 'on', { timeoutMs: 2000 });
  await asked;
  await requestsArrived(a, b);
  // The votes get half of the time.
  vi.advanceTimersByTime(1000);
  await done;
  expect(new Config(b).get('mode')).toBe('on');
});

test('a timeout after the commit began is TIMEOUT, and that change shows nowhere until the links return', async () => {
  const network = await startNetwork(2, THREE);
  const [first] = network.nodes;
  await holdTimeouts(first);
  const [a, b] = configsOf(network.nodes);
  const { peers } = first[Symbol.for('tablemesh.host')].group.self;
  const began = new Promise((resolve) => {
    const send = peers.send.bind(peers);
    vi.spyOn(peers, 'send').mockImplementation((to, message, ...rest) => {
      if (message.entries?.some(({ effects }) => Buffer.from(effects).includes('mode'))) resolve(network.cut(first));
      send(to, message, ...rest);
    });
  });
  const done = a.set('mode', 'on', { timeoutMs: 1500 });
  await began;
  vi.mocked(peers.send).mockRestore();
  vi.advanceTimersByTime(1500);
  await expect(done).rejects.toMatchObject({
    code: 'TIMEOUT',
    message: expect.stringContaining('The commit had begun'),
  });
  expect([a.get('mode'), b.get('mode')]).toEqual([undefined, undefined]);
  await network.heal();
  await eventually(() => expect([a.get('mode'), b.get('mode')]).toEqual(['on', 'on']));
});

test('changes made at once on several nodes end the same everywhere, and those of one node keep their order', async () => {
  const all = configsOf(await startCluster(3, THREE));
  const [a, b, c] = all;
  const ordered = [1, 2, 3].map((count) => a.set('count', count));
  await Promise.all([...ordered, b.set('db', { host: 'b', port: 1 }), c.set('db.host', 'c'), a.set('db.host', 'a')]);
  for (const config of all) await config.catchUp();
  expect(a.get()).toMatchObject({ count: 3, db: { port: 1 } });
  expect([b.get(), c.get()]).toEqual([a.get(), a.get()]);
});

test('with no option, of two changes that are valid alone and not together one is refused', async () => {
  const validate = (_key, _value, { next }) => (next.pool?.min ?? 0) <= (next.pool?.max ?? Infinity);
  const [a, b] = (await startCluster(3)).map((node) => new Config(node, { validate }));
  for (let round = 0; round < 10; round++) {
    await a.delete('pool');
    const outcomes = await Promise.all([code(a.set('pool.min', 5)), code(b.set('pool.max', 4))]);
    expect([outcomes.filter((one) => one === 'REJECTED').length, Object.keys(b.get('pool')).length]).toEqual([1, 1]);
  }
});

test('with no option, ifVersion lets just one of many changes through', async () => {
  const all = configsOf(await startCluster(3));
  const { version } = await all[0].set('mode', 'first', { ifVersion: 0 });
  const outcomes = await Promise.all(all.map((config, at) => code(config.set('mode', at, { ifVersion: version }))));
  expect(outcomes.filter((one) => one === 'VERSION_CONFLICT')).toHaveLength(2);
  expect(all.map((config) => config.get('mode'))).toEqual(
    all.map(() => outcomes.findIndex((one) => one !== 'VERSION_CONFLICT')),
  );
});

test('a watcher hears of changes at, below and above its key, and of no others', async () => {
  const [a, b] = configsOf(await startCluster(2, THREE));
  const heard = [];
  const stop = b.watch('limits', ({ key, value, previous }) => heard.push([key, value, previous]));
  const upload = [];
  b.watch('limits.upload', ({ value }) => upload.push(value));
  await a.set('limits.upload', 10);
  await a.set('limits.upload', 10);
  await a.set('limitsOfOthers', 1);
  await a.set('limits', { upload: 10, download: 2 });
  stop();
  await a.delete('limits');
  await eventually(() => expect(upload).toEqual([10, undefined]));
  expect(heard).toEqual([
    ['limits.upload', 10, undefined],
    ['limits', { upload: 10, download: 2 }, { upload: 10 }],
  ]);
});

test('sets and deletes at any depth read back as they would from one nested object', async () => {
  const path = fc.array(fc.constantFrom('a', 'b', '__proto__'), { minLength: 1, maxLength: 3 });
  const value = fc.constantFrom(undefined, 1, null, [2], {}, { a: 3 }, { a: { b: 4 }, b: 5 });
  const isBranch = (held) => held?.constructor === Object;
  const field = (held, name) => (isBranch(held) && Object.hasOwn(held, name) ? held[name] : undefined);
  const property = fc.asyncProperty(fc.array(fc.tuple(path, value)), async (changes) => {
    const config = new Config(openNode());
    const model = {};
    for (const [names, next] of changes) {
      const key = names.join('.');
      const above = names.slice(1).map((_, at) => names.slice(0, at + 1).reduce(field, model));
      const parent = () => names.slice(0, -1).reduce(field, model);
      const put = (held, name, to) =>
        Object.defineProperty(held, name, { value: to, enumerable: true, configurable: true });
      if (next === undefined) {
        await config.delete(key);
        for (const [at, held] of [...[model, ...above].entries()].reverse()) {
          const child = field(held, names[at]);
          const goes = at === names.length - 1 || (isBranch(child) && Object.keys(child).length === 0);
          if (goes && isBranch(held)) delete held[names[at]];
        }
      } else if (above.some((held) => held !== undefined && !isBranch(held))) {
        expect(await code(config.set(key, next))).toBe('INVALID_KEY');
      } else {
        await config.set(key, next);
        names.slice(0, -1).reduce((held, name) => field(held, name) ?? put(held, name, {})[name], model);
        put(parent(), names.at(-1), structuredClone(next));
      }
      expect(config.get()).toEqual(model);
      expect(config.get(key)).toEqual(names.reduce(field, model));
    }
  });
  await fc.assert(property, { numRuns: 300, seed: 1 });
});

test('the config is copied when set, frozen when read, and kept by a dump', async () => {
  const [node, other] = [openNode(), openNode()];
  const config = new Config(node);
  const limits = { upload: 1 };
  const done = config.set('limits', limits);
  limits.upload = 2;
  expect((await done).version).toBe(config.version('limits.upload'));
  await config.set('limits.since', new Date(5));
  expect(Object.isFrozen(config.get('limits'))).toBe(true);
  const file = join(scratchFolder(), 'dump');
  await node.dump(file);
  await other.restore(file);
  expect(new Config(other).get()).toEqual({ limits: { upload: 1, since: new Date(5) } });
});

test('bad keys, values and options are refused', async () => {
  const config = new Config(openNode());
  for (const key of ['', 'a..b', '.a', 7, '\ud800', 'x'.repeat(1025), `${'a.'.repeat(32)}a`])
    expect(await code(config.set(key, 1))).toBe('INVALID_OPTION');
  for (const value of [undefined, () => {}]) expect(await code(config.set('a', value))).toBe('INVALID_VALUE');
  await expect(config.set('a', 1, { ifVersion: -1 })).rejects.toThrow('ifVersion');
  expect(() => new Config(openNode(), { validate: true })).toThrow('validate');
  expect(config.get()).toEqual({});
});
