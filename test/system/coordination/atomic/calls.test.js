import { expect, test } from 'vitest';
import { withAtomics } from '../../../coordination/atomic/nodes.js';
import { startCluster } from '../../../support/nodes.js';

const MIB = 2 ** 20;
const times = (count, make) => Promise.all(Array.from({ length: count }, (_, at) => make(at)));

test('more calls and bytes than one round takes are all answered, each once', async () => {
  const [, { atomic, rows }] = await withAtomics(await startCluster(2));
  const options = { timeoutMs: 50_000 };
  const large = (at) => `${at}`.padEnd(3 * MIB);
  expect(await times(8, (at) => atomic.setNew(rows, at, large(at), options))).toEqual(Array(8).fill(true));
  expect((await times(8, (at) => atomic.take(rows, at, options))).map(Number)).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
  const totals = await times(20_000, () => atomic.increment(rows, 'n', 1, options));
  expect(totals.filter((total, at) => total !== at + 1)).toEqual([]);
});
