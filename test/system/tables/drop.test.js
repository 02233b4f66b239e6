import { expect, test } from 'vitest';
import { startInterpreted } from '../../cluster/started-process.js';
import { eventually } from '../../support/nodes.js';
import { collect } from '../../tables/collect.js';

const PATIENT = { downAfterMs: 600_000 };

test('a dropped table leaves little more than its name, here and on a peer', async () => {
  const a = await startInterpreted(PATIENT);
  const b = await startInterpreted({ peers: [a.address], ...PATIENT });
  const churn = async ({ node }, from, to) => {
    const names = Array.from({ length: to - from }, (_, at) => `room ${from + at}`);
    for (const [at, name] of names.entries()) {
      if (at % 3 === 0) node.cache(name).set('key', at);
      else if (at % 3 === 1) node.counters(name).add('key');
      else
        node
          .table(name, { indexes: ['at'] })
          .set('key', { at })
          .watch(Boolean)();
    }
    await Promise.all(names.map((name) => node.drop(name, { timeoutMs: 50_000 })));
  };
  const weigh = () => Promise.all([a.run(collect), b.run(collect)]);
  await a.run(churn, 0, 1000);
  const before = await weigh();
  await a.run(churn, 1000, 4000);
  // Some of it outlasts the first collection.
  await eventually(async () => {
    for (const [at, bytes] of (await weigh()).entries()) expect((bytes - before[at]) / 3000).toBeLessThan(550);
  });
});
