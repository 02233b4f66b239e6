import { setTimeout as sleep } from 'node:timers/promises';
import { Tasks } from 'tablemesh/tasks';
import { expect, test, vi } from 'vitest';
import { eventually, openNode, scratchFolder, startCluster } from '../../support/nodes.js';
import { stopClock } from '../../tables/clock.js';
import { coded } from '../atomic/nodes.js';

const SECONDLY = '* * * * * *';
const reportOf = (tasks) => [...tasks.table.values()].flatMap((row) => row.tasks)[0]?.schedule;

function clockAt(time) {
  stopClock();
  vi.setSystemTime(new Date(time));
}

/** Declares a schedule, and gives the times that it has run for. */
function declare(node, pattern, options) {
  const [tasks, times] = [new Tasks(node), []];
  const stop = tasks.schedule(
    'job',
    pattern,
    ({ scheduledAt }) => times.push(scheduledAt.toISOString().slice(5, 16)),
    options,
  );
  /** `eventually` would move a fake clock. */
  const next = async () => {
    while (!(reportOf(tasks)?.nextAt > Date.now())) await sleep(10);
    return reportOf(tasks).nextAt;
  };
  return { times, stop, next };
}

const OFTEN = { heartbeatMs: 20 };

test.each([
  [
    'a time that the spring skips runs as the gap ends',
    '30 2,14 * * *',
    '2031-03-29T14:00Z',
    ['03-30T01:00', '03-30T12:30'],
  ],
  ['a time that the autumn repeats runs once', '30 2 * * *', '2031-10-25T12:00Z', ['10-26T00:30', '10-27T01:30']],
  ['an hourly job runs in both hours', '30 * * * *', '2031-10-26T00:00Z', ['10-26T00:30', '10-26T01:30']],
])('in Berlin, %s', async (_, pattern, from, expected) => {
  clockAt(from);
  const { times, next } = declare(openNode(OFTEN), pattern, { timezone: 'Europe/Berlin' });
  for (const _ of expected) vi.setSystemTime(await next());
  await next();
  expect(times).toEqual(expected);
});

test.each([
  ['the latest is made up once', '0 3 * * *', {}, ['01-04T03:00']],
  ['with skip, none is', '0 3 * * *', { missed: 'skip' }, []],
  ['under a new expression, none is', '0 4 * * *', {}, []],
])('of the times that were missed while nobody ran, %s', async (_, pattern, options, expected) => {
  clockAt('2031-01-01T12:00Z');
  const dataDir = scratchFolder();
  const runs = [];
  for (const terms of [['0 3 * * *'], [pattern, options], [pattern, options]]) {
    const node = openNode({ dataDir, ...OFTEN });
    const { times, next } = declare(node, ...terms);
    await next();
    await node.close();
    runs.push(times);
    vi.setSystemTime(new Date('2031-01-04T12:00Z'));
  }
  expect(runs).toEqual([[], expected, []]);
});

test.each([
  ['latest', ['01-02T03:00', '01-03T03:00']],
  ['skip', ['01-03T03:00']],
])('a node that sleeps through a time, with missed: %s, runs %j', async (missed, expected) => {
  clockAt('2031-01-01T12:00Z');
  const { times, next } = declare(openNode(OFTEN), '0 3 * * *', { missed });
  for (const lateMs of [20_000, 2000]) vi.setSystemTime((await next()) + lateMs);
  await next();
  expect(times).toEqual(expected);
});

test('through handovers no time starts twice, and no two runs overlap', async () => {
  const nodes = await startCluster(3);
  const runs = [];
  let [running, most] = [0, 0];
  for (const node of nodes) {
    new Tasks(node).schedule('job', SECONDLY, async ({ scheduledAt, fencingToken }) => {
      most = Math.max(most, ++running);
      runs.push({ node, at: Number(scheduledAt), fencingToken });
      await sleep(runs.length === 1 ? 1200 : 50);
      running--;
    });
  }
  for (const count of [1, 2, 3]) {
    await eventually(() => expect(new Set(runs.map(({ node }) => node)).size).toBe(count));
    await runs.at(-1).node.close();
  }
  expect(most).toBe(1);
  for (const [at, run] of runs.slice(1).entries())
    expect([run.at > runs[at].at, run.fencingToken >= runs[at].fencingToken, run.at % 1000]).toEqual([true, true, 0]);
});

test('a run that throws is reported and not repeated, and the next time runs', async () => {
  const node = openNode();
  const tasks = new Tasks(node);
  const [events, runs] = [[], []];
  for (const name of ['start', 'failure', 'stop']) tasks.on(name, () => events.push(name));
  tasks.on('failure', () => runs.push(node.health().problems));
  const stop = tasks.schedule('job', SECONDLY, (context) => {
    if (runs.push(context) === 1) throw new Error('mine');
  });
  await eventually(() => expect(events.slice(0, 5)).toEqual(['start', 'failure', 'stop', 'start', 'stop']));
  const [first, problems, second] = runs;
  expect(problems).toEqual(['task: job threw in its last run, and runs again at its next time.']);
  expect([second.scheduledAt > first.scheduledAt, second.signal.aborted, node.health().problems]).toEqual([
    true,
    true,
    [],
  ]);
  await stop();
  expect(tasks.state('job')).toBeUndefined();
});

test.each([
  ['0 3 * *', {}, '"0 3 * *" is not a cron expression'],
  ['61 * * * *', {}, 'minute: 61'],
  ['0 0 30 2 *', {}, 'no day that exists'],
  ['2040-01-01T00:00:00', {}, 'is a date'],
  [5, {}, 'the cron expression must be'],
  ['0 3 * * *', { timezone: 'Mars/Olympus' }, '"Mars/Olympus" is no time zone'],
  ['0 3 * * *', { restart: 'permanent' }, 'unknown option "restart"'],
])('%j with %j is refused by name', (pattern, options, words) => {
  expect(() => new Tasks(openNode()).schedule('job', pattern, () => {}, options)).toThrow(
    coded('INVALID_OPTION', words),
  );
});
