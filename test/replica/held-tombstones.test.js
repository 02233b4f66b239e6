import { expect, test } from 'vitest';
import { eventually, scratchFolder, startCluster } from '../support/nodes.js';

test('health() says when the cap takes a tombstone that is held for a member that is away', async () => {
  const own = [{ maxTombstones: 2 }, { dataDir: scratchFolder() }];
  const [a, b] = await startCluster(2, (index) => own[index]);
  await a.catchUp();
  await b.close();
  await eventually(() => expect(a.isOnline(b.id)).toBe(false));
  const expire = async (key) => {
    a.table('t').set(key, true, { ttlMs: 1 });
    await eventually(() => expect(a.stats().tables[0].expired).toBe(key));
  };
  for (const key of [1, 2]) await expire(key);
  expect([a.stats().tables[0].tombstones, a.health().problems]).toEqual([2, []]);
  await expire(3);
  expect(a.health().problems).toEqual([expect.stringMatching(/^tombstones: t is at maxTombstones/)]);
});
