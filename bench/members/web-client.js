// Browsers. It speaks HTTP on bare sockets, to leave the CPU to the server that is measured.

import { once } from 'node:events';
import { connect } from 'node:net';
import { timed } from '../../dist/cli/bench/measure.js';
import { HOST } from '../harness/servers.js';

const CONNECTIONS = 32;

/** Each has its own sessions, so that no two requests of a session overlap, and every answer is known. */
const connections = [];

async function connectTo(port) {
  const socket = connect({ port, host: HOST, noDelay: true }).setEncoding('latin1');
  let text = '';
  let answered;
  socket.on('data', (part) => {
    text += part;
    const headEnd = text.indexOf('\r\n\r\n');
    if (headEnd < 0 || text.length < headEnd + 4 + Number(/content-length: (\d+)/i.exec(text)[1])) return;
    answered(text);
    text = '';
  });
  await once(socket, 'connect');
  return async (path, { cookie, userId, views }) => {
    socket.write(`GET ${path} HTTP/1.1\r\nHost: ${HOST}\r\n${cookie ? `Cookie: ${cookie}\r\n` : ''}\r\n`);
    const response = await new Promise((resolve) => {
      answered = resolve;
    });
    if (!response.endsWith(`<${userId} ${views}>`)) throw new Error(`The answer to ${path} is wrong: ${response}`);
    return response;
  };
}

export async function logIn({ port, count }) {
  while (connections.length < Math.min(CONNECTIONS, count)) connections.push({ get: await connectTo(port), users: [] });
  await Promise.all(
    connections.map(async ({ get, users }, first) => {
      for (let userId = first; userId < count; userId += connections.length) {
        const user = { userId, views: 0 };
        user.cookie = /set-cookie: ([^;]+)/i.exec(await get(`/login/${userId}`, user))[1];
        users.push(user);
      }
    }),
  );
}

/** Requests a second. */
export async function browse({ path, count }) {
  let left = count;
  const visit = async ({ get, users }) => {
    for (let turn = 0; left-- > 0; turn++) {
      const user = users[turn % users.length];
      if (path === '/write') user.views++;
      await get(path, user);
    }
  };
  return (count / (await timed(() => Promise.all(connections.map(visit))))) * 1000;
}

export function sessions() {
  const idIn = (cookie) => /=s:([^.]+)/.exec(decodeURIComponent(cookie))[1];
  return connections.flatMap(({ users }) => users.map(({ cookie, ...user }) => ({ id: idIn(cookie), ...user })));
}
