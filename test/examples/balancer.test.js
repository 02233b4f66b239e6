import { createServer } from 'node:http';
import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { createBalancer } from '../../examples/balancer.js';
import { serve } from '../support/http-server.js';
import { freePort } from '../support/network.js';

const portOf = async (server) => Number(new URL(await serve(server)).port);
const livePort = () => portOf(createServer((_, response) => response.end()));

/** In one write, so that the balancer has them all before a port can refuse the first. */
async function statusesOf(count, ports) {
  const client = connect(await portOf(createBalancer(ports)), '127.0.0.1');
  const get = (connection) => `GET / HTTP/1.1\r\nHost: balancer\r\nConnection: ${connection}\r\n\r\n`;
  client.write(get('keep-alive').repeat(count - 1) + get('close'));
  const answers = Buffer.concat(await client.toArray()).toString();
  return Array.from(answers.matchAll(/HTTP\/1\.1 (\d+)/g), ([, status]) => Number(status));
}

test.each([1, 2])('requests that come together all reach a process, while %i of three refuse', async (down) => {
  const ports = await Promise.all([0, 1, 2].map((at) => (at < down ? freePort() : livePort())));
  expect(await statusesOf(30, ports)).toEqual(Array(30).fill(200));
});

test('the answer is 502 when every port refuses', async () => {
  expect(await statusesOf(2, [await freePort(), await freePort()])).toEqual([502, 502]);
});
