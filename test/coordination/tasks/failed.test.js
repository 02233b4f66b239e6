import { once } from 'node:events';
import { createServer } from 'node:http';
import { dashboard } from 'tablemesh/dashboard';
import { Tasks } from 'tablemesh/tasks';
import { expect, test } from 'vitest';
import { run } from '../../cli/command.js';
import { ask } from '../../dashboard/asking.js';
import { serve } from '../../support/http-server.js';
import { eventually, openNode, startCluster } from '../../support/nodes.js';

const ONCE = { restart: 'temporary' };
const FAILED = expect.stringMatching(/^task: job failed, and is not restarted/);

test('a temporary task that throws reads as failed everywhere, also once its node has gone', async () => {
  const nodes = await startCluster(2);
  const all = nodes.map((node) => new Tasks(node));
  const ranOn = [];
  const stops = all.map((tasks, at) => {
    tasks.singleton('done', () => {}, ONCE);
    return tasks.singleton('job', () => Promise.reject(new Error(`no luck ${ranOn.push(at)}`)), ONCE);
  });
  await eventually(() => expect(nodes.map((node) => node.health().problems)).toEqual([[FAILED], [FAILED]]));
  const other = 1 - ranOn[0];
  await eventually(() => expect(all[other].state('done')).toBe('finished'));
  await nodes[ranOn[0]].close();

  expect(['job', 'absent'].map((name) => all[other].state(name))).toEqual(['failed', undefined]);
  const url = await serve(createServer(dashboard({ node: nodes[other] })));
  const { rows } = await ask(url, 'list', { name: 'tasks' });
  expect(rows.map(([name, , state]) => `${name} ${state}`).sort()).toEqual(['done finished', 'job failed']);
  expect((await run(nodes[other], ['status'])).stdout).toContain('task: job failed');
  await stops[other]();
  expect([nodes[other].health().problems, ranOn.length]).toEqual([[], 1]);
});

test('one failed partition shows while the others run, and a run that was stopped has not failed', async () => {
  const node = openNode();
  const tasks = new Tasks(node);
  const work = async ({ partition, signal }) => {
    if (partition !== 1) await once(signal, 'abort');
    throw new Error('no luck');
  };
  tasks.partitioned('job', 2, work, ONCE);
  const stop = tasks.replicated('stopped', work, ONCE);
  await eventually(() => expect(tasks.lookup('job')).toMatchObject([{ partition: 0 }]));
  await eventually(() => expect(['job', 'stopped'].map((name) => tasks.state(name))).toEqual(['failed', 'running']));
  await stop();
  expect(node.health().problems).toEqual([FAILED]);
});
