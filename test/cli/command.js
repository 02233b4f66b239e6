import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { eventually, SECRET } from '../support/nodes.js';

export const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

/** Nothing of this process's own `TABLEMESH_` variables gets through. */
export function environment(variables) {
  return { PATH: process.env.PATH, TABLEMESH_SECRET: SECRET, ...variables };
}

function launch(args, { env, input, nodeFlags = [], stdout = 'pipe' }) {
  const child = spawn(process.execPath, [...nodeFlags, MAIN, ...args], {
    env: environment(env),
    stdio: ['pipe', stdout, 'pipe'],
  });
  const running = { child, stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name]?.setEncoding('utf8').on('data', (text) => {
      running[name] += text;
    });
  }
  child.stdin.on('error', () => {});
  if (input !== undefined) child.stdin.end(input);
  running.ended = once(child, 'close').then(([code]) => ({ code, stdout: running.stdout, stderr: running.stderr }));
  onTestFinished(() => {
    child.kill('SIGKILL');
    child.stdout?.destroy();
  });
  return running;
}

/** Starts the command against `member`, which is a node or an address, so that it never looks at a default one. */
export function start(member, args, options = {}) {
  const peers = member.address ?? member;
  expect(peers).toMatch(/^127\.0\.0\.1:\d+/);
  return launch(args, { ...options, env: { TABLEMESH_PEERS: peers, ...options.env } });
}

export function run(member, args, options) {
  return start(member, args, options).ended;
}

/** The JSON lines that a command printed, once it has succeeded. */
export async function runJson(member, args, options) {
  const { code, stdout, stderr } = await run(member, [...args, '--json'], options);
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  return jsonLines(stdout);
}

export function jsonLines(text) {
  return text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
}

/** It exited with `code`, printed no data, and said one line that matches. */
export function expectRefusal(result, code, pattern) {
  expect(result).toEqual({ code, stdout: '', stderr: expect.stringMatching(/^tablemesh: [^\n]+\n$/) });
  expect(result.stderr).toMatch(pattern);
}

/** Finds its member by the address files in `home`, and so by no address. */
export function runDiscovering(home, args) {
  return launch(args, { env: { HOME: home, TABLEMESH_DISCOVERY: 'local' } }).ended;
}

export function startServe(args = [], env = {}) {
  return launch(['serve', '--json', ...args], { env: { TABLEMESH_LISTEN: '127.0.0.1:0', ...env } });
}

/** `tablemesh serve`, once it is ready. */
export async function serve(args, env) {
  const running = startServe(args, env);
  await eventually(() => expect(running.stdout, running.stderr).toMatch(/\n/));
  return Object.assign(running, JSON.parse(running.stdout));
}

/** The address of a server of this test that takes connections and says nothing. */
export async function silentAddress() {
  const sockets = [];
  const server = createServer((socket) => sockets.push(socket.on('error', () => {}))).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return `127.0.0.1:${server.address().port}`;
}

/** An address where nothing listens: the near end of a connection, which keeps the port this test's. */
export async function closedAddress() {
  const socket = connect(Number((await silentAddress()).split(':')[1]), '127.0.0.1').on('error', () => {});
  await once(socket, 'connect');
  onTestFinished(() => socket.destroy());
  return `127.0.0.1:${socket.localPort}`;
}

/** A table with `rows` rows of about 120 bytes, keyed from 0. */
export function fill(node, name, rows) {
  const table = node.table(name);
  for (let id = 0; id < rows; id++) table.set(id, { id, text: `row ${id} `.padEnd(100, '.') });
  return table;
}
