import { io } from 'socket.io-client';
import { expect, onTestFinished, test } from 'vitest';
import { post, startExample } from '../../examples/login.js';
import { eventually } from '../../support/nodes.js';

test('sessions, the login limit and rooms span three processes, and outlast one', async () => {
  const { url, pids } = await startExample({}, 'chat');
  const logIn = (user) => fetch(`${url}/login`, { ...post({ user }), redirect: 'manual' });
  const cookieOf = async (user) => (await logIn(user)).headers.get('set-cookie').split(';')[0];
  function enter(cookie, room) {
    const options = { transports: ['websocket'], auth: { room }, extraHeaders: { cookie }, reconnectionDelay: 50 };
    const socket = io(url, { ...options, forceNew: true });
    onTestFinished(() => socket.close());
    const guest = { socket, heard: [] };
    socket.on('said', ({ user, text }) => guest.heard.push(`${user}: ${text}`));
    return new Promise((resolve, reject) => {
      socket.on('welcome', (welcome) => resolve(Object.assign(guest, welcome))).on('connect_error', reject);
    });
  }

  expect(await (await fetch(url)).text()).toContain('<title>tablemesh chat');
  await expect(enter('', 'lobby')).rejects.toThrow('Log in first.');
  const cookies = [await cookieOf('ann'), await cookieOf('bob'), await cookieOf('cy')];
  const [ann, bob, cy] = [
    await enter(cookies[0], 'lobby'),
    await enter(cookies[1], 'lobby'),
    await enter(cookies[2], 'games'),
  ];
  expect([ann.server, bob.server, cy.server].sort()).toEqual(['web-1', 'web-2', 'web-3']);
  expect(bob.users.sort()).toEqual(['ann', 'bob']);
  ann.socket.emit('say', 'hello');
  await eventually(() => expect([ann.heard, bob.heard]).toEqual([['ann: hello'], ['ann: hello']]));

  const killed = ann.server;
  process.kill(pids.get(killed), 'SIGKILL');
  await eventually(() => expect(() => process.kill(pids.get(killed), 0)).toThrow());
  await eventually(() => expect(ann.server).not.toBe(killed));
  ann.socket.emit('say', 'back');
  await eventually(() => expect(bob.heard).toEqual(['ann: hello', 'ann: back']));
  expect(cy.heard).toEqual([]);

  const statuses = await Promise.all(Array.from({ length: 10 }, async () => (await logIn('dee')).status));
  expect(statuses.sort()).toEqual([...Array(7).fill(303), 429, 429, 429]);

  await fetch(`${url}/logout`, { method: 'POST', headers: { cookie: cookies[1] }, redirect: 'manual' });
  await eventually(() => expect(bob.socket.active).toBe(false));
  await expect(enter(cookies[1], 'lobby')).rejects.toThrow('Log in first.');
});
