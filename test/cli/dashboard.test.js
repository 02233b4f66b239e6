import { once } from 'node:events';
import { get } from 'node:http';
import { expect, test } from 'vitest';
import { ask } from '../dashboard/asking.js';
import { startDashboard } from '../dashboard/command.js';
import { freePort } from '../support/network.js';
import { eventually, startCluster, startNode } from '../support/nodes.js';

test('only its link gets an answer, it is no member, and Ctrl-C ends it', async () => {
  const [node] = await startCluster(1);
  const port = await freePort();
  const command = await startDashboard(node.address, '--port', port);
  const { url } = command;
  expect(url).toMatch(new RegExp(`^http://127\\.0\\.0\\.1:${port}/\\?token=[\\w-]{32}$`));
  const statusOf = async (target, host) => {
    const [response] = await once(get(`${target}&ask=cluster`, { headers: { host } }), 'response');
    return response.resume().statusCode;
  };
  for (const target of [url.replace(/token=.*/, ''), url.slice(0, -1), `${url.slice(0, -1)}é`, `${url.slice(0, -1)}!`])
    expect(await statusOf(target, 'localhost')).toBe(403);
  for (const host of ['example.com', `localhost.example.com:${port}`]) expect(await statusOf(url, host)).toBe(403);
  expect(await statusOf(url, 'localhost:9999')).toBe(200);
  expect([(await ask(url, 'cluster')).members.length, node.members().length]).toEqual([1, 1]);
  await expect(startDashboard(node.address, '--port', port)).rejects.toThrow('Choose another --port');
  expect(await command.kill('SIGINT')).toBe(0);
});

test('it goes on with a member that it was not told of, says when all are gone, and comes back', async () => {
  const listen = `127.0.0.1:${await freePort()}`;
  const [a, b] = await startCluster(2, (at) => (at === 0 ? { listen } : {}));
  a.table('rows').set(1, 1).set(2, 2);
  const { url } = await startDashboard(listen);
  const rows = { table: 'rows', type: 'table', find: '', limit: 1 };
  const { next } = await ask(url, 'rows', rows);
  await a.close();
  await eventually(async () => expect((await ask(url, 'cluster')).via).toBe('b'));
  expect(await ask(url, 'rows', { ...rows, from: next })).toMatchObject({
    status: 410,
    error: 'The member that answered has left.',
  });
  expect((await ask(url, 'list', { name: 'locks' })).rows).toEqual([]);
  await b.close();
  await eventually(async () => expect((await ask(url, 'cluster')).status).toBe(503));
  await startNode({ name: 'again', listen });
  await eventually(async () => expect((await ask(url, 'cluster')).via).toBe('again'));
});
