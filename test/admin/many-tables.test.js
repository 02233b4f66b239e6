import { expect, test } from 'vitest';
import { runJson } from '../cli/command.js';
import { startCluster } from '../support/nodes.js';

test('a list of tables comes in pages, and a report has a bounded number of digests that covers them all', async () => {
  const [member, other] = await startCluster(2);
  const ask = (name, request) => other.channels.request('a', `tablemesh:visitor:${name}`, request);
  const names = Array.from({ length: 5001 }, (_, at) => `t${String(at).padStart(4, '0')}`);
  for (const name of names) member.table(name).set('k', 1);

  expect((await ask('tables', {})).tables).toHaveLength(5000);
  const [listed] = await runJson(member, ['tables']);
  expect(listed.map(({ name }) => name)).toEqual(names);

  const before = (await ask('report', { horizon: 0 })).digests;
  member.table(names.at(-1)).set('k', 2);
  const after = (await ask('report', { horizon: 0 })).digests;
  expect([before.length, after.slice(0, -1)]).toEqual([1001, before.slice(0, -1)]);
  expect(after.at(-1).digest).not.toBe(before.at(-1).digest);
});
