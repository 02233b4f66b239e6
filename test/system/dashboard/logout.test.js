import { expect, test } from 'vitest';
import { follow } from '../../dashboard/asking.js';
import { serveWithLogin } from '../../dashboard/login.js';
import { eventually, startCluster } from '../../support/nodes.js';

test('a feed ends after a logout, and misses nothing while its user is logged in, on whichever process', async () => {
  const nodes = await startCluster(2);
  const table = nodes[0].table('rows');
  const [here, there] = await Promise.all(nodes.map(serveWithLogin));
  const logIn = async () => ({ cookie: (await fetch(`${here}/login`)).headers.get('set-cookie').split(';')[0] });
  const [staying, leaving] = [await logIn(), await logIn()];
  const kept = await follow(`${here}/admin`, 'rows', { headers: staying, renewAt: `${there}/admin` });
  const left = await follow(`${here}/admin`, 'rows', { headers: leaving, renewAt: `${there}/admin` });
  const elsewhere = await follow(`${here}/admin`, 'rows', { headers: leaving, renewAt: `${there}/open` });
  const written = [];
  const write = async () => {
    written.push(`row ${written.length}`);
    table.set(written.at(-1), 1);
    await eventually(() => expect(kept.changes().map(({ label }) => label)).toEqual(written));
  };
  await write();
  await eventually(() => expect(left.changes()).toHaveLength(1));

  await fetch(`${there}/logout`, { headers: leaving });
  let hasEnded = false;
  Promise.all([left.ended, elsewhere.ended]).then(() => (hasEnded = true));
  await eventually(async () => {
    await write();
    expect(hasEnded).toBe(true);
  });
  await write();
  expect([kept, left, elsewhere].map(({ renewals }) => renewals.at(-1))).toEqual([200, 401, 404]);
  // The values stop well before the stream does.
  const lastLines = left.lines().slice(-2);
  expect(lastLines.flatMap(({ changes }) => changes)).toEqual([]);
});
