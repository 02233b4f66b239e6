import { once } from 'node:events';
import { Tasks } from 'tablemesh/tasks';
import { expect, test } from 'vitest';
import { eventually, openNode, recordingLogger } from '../../support/nodes.js';

const QUICK = { backoffMs: 1, maxBackoffMs: 2 };

test.each([
  ['permanent', ['throw', 'return', 'throw'], 4],
  ['transient', ['throw', 'throw', 'return'], 3],
  ['temporary', ['throw'], 1],
  ['temporary', ['return'], 1],
])('a %s task whose runs %j runs %i times', async (restart, ends, expected) => {
  const tasks = new Tasks(openNode({ name: 'a' }));
  const signals = [];
  const failures = [];
  tasks.on('failure', ({ name, error }) => failures.push(`${name}: ${error.message}`));
  const run = ({ signal }) => {
    const end = ends[signals.push(signal) - 1];
    if (end === 'throw') throw new Error('no luck');
    return end ? undefined : once(signal, 'abort');
  };
  tasks.singleton('job', run, { restart, ...QUICK });
  await eventually(() => expect(signals).toHaveLength(expected));
  await eventually(() =>
    expect(tasks.lookup('job')).toEqual(
      restart === 'permanent' ? [{ node: 'a', fencingToken: expect.any(Number) }] : [],
    ),
  );
  expect(signals.filter(({ aborted }) => aborted)).toHaveLength(ends.length);
  expect(failures).toEqual(ends.filter((end) => end === 'throw').map(() => 'job: no luck'));
});

test('restarts come further and further apart', async () => {
  const times = [];
  const fail = () => {
    times.push(performance.now());
    throw new Error('no luck');
  };
  new Tasks(openNode()).replicated('job', fail, { backoffMs: 10 });
  await eventually(() => expect(times.length).toBeGreaterThan(5));
  for (let gap = 0; gap < 5; gap++) expect(times[gap + 1] - times[gap]).toBeGreaterThan(5 * 2 ** gap - 2);
});

test('a task that waits for its restart is logged and named by health, and can be stopped', async () => {
  const logger = recordingLogger();
  const node = openNode({ logger });
  const stop = new Tasks(node).replicated('job', () => Promise.reject(new Error('no luck')), { backoffMs: 600_000 });
  await eventually(() => expect(node.health().problems).toEqual(['task: job threw, and waits to be restarted.']));
  expect(logger.lines).toMatchObject([{ task: 'job', err: { message: 'no luck' } }]);
  await stop();
  expect(node.health().status).toBe('ok');
});

test('close aborts a task, and lets it write while it winds up', async () => {
  const node = openNode();
  const tasks = new Tasks(node);
  const events = [];
  for (const type of ['start', 'stop', 'failure']) tasks.on(type, () => events.push(type));
  tasks.singleton('job', async ({ signal }) => {
    await once(signal, 'abort');
    await new Promise(setImmediate);
    events.push(node.table('state').set('why', signal.reason.code).get('why'));
    signal.throwIfAborted();
  });
  await once(tasks, 'start');
  await node.close();
  expect(events).toEqual(['start', 'CLOSED', 'stop']);
  expect(() => tasks.singleton('late', () => {})).toThrow(expect.objectContaining({ code: 'CLOSED' }));
});

test('a task that ignores its signal is named by health, and does not keep the node from closing', async () => {
  const node = openNode();
  const tasks = new Tasks(node);
  const stop = tasks.singleton('deaf', () => new Promise(() => {}), { stopTimeoutMs: 10 });
  await once(tasks, 'start');
  await expect(stop({ timeoutMs: 30 })).rejects.toMatchObject({ code: 'TIMEOUT' });
  expect(node.health().problems).toEqual([expect.stringContaining('task: deaf has not returned')]);
  await node.close();
});

test('a name is declared once on a node until it is stopped, and bad arguments are refused by name', async () => {
  const node = openNode();
  const tasks = new Tasks(node);
  const run = ({ signal }) => once(signal, 'abort');
  const stop = tasks.singleton('job', run);
  expect(() => new Tasks(node).replicated('job', run)).toThrow('is declared on this node');
  await stop();
  tasks.partitioned('job', 2, run);
  await eventually(() => expect(tasks.lookup('job')).toMatchObject([{ partition: 0 }, { partition: 1 }]));

  expect(() => tasks.singleton('', run)).toThrow('the name');
  expect(() => tasks.singleton('x')).toThrow('the task');
  expect(() => tasks.singleton('x', run, { restart: 'always' })).toThrow('restart');
  expect(() => tasks.singleton('x', run, { backoffMs: 9, maxBackoffMs: 8 })).toThrow('maxBackoffMs');
  for (const count of [0, 1.5, 1025, '4']) expect(() => tasks.partitioned('x', count, run)).toThrow('partitions');
  expect(() => new Tasks(node, { coordinator: {} })).toThrow('etcdCoordinator');
});

test('partitions that end in one turn of the event loop are posted together, not one by one', async () => {
  const tasks = new Tasks(openNode());
  const stop = tasks.partitioned('mail', 200, async ({ signal }) => {
    await once(signal, 'abort');
    await new Promise(setImmediate);
  });
  await eventually(() => expect(tasks.lookup('mail')).toHaveLength(200));
  let posts = 0;
  tasks.table.watch(() => posts++);
  await stop();
  expect(posts).toBeLessThan(10);
});
