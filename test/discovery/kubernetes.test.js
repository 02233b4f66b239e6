// The rest is in test/system/kubernetes.test.js, against a real API server.
import { kubernetes } from 'tablemesh/discovery';
import { expect, test } from 'vitest';
import { scratchFolder } from '../support/nodes.js';
import { startApiServer } from './api-server.js';
import { isolateEnvironment } from './environment.js';

isolateEnvironment();

/** One listing. Nothing dials what it gives. */
async function list(answer, options) {
  const { url } = await startApiServer(answer);
  const strategy = kubernetes({
    url,
    namespace: 'shop',
    serviceAccountDir: scratchFolder(),
    timeoutMs: 30_000,
    ...options,
  });
  return strategy.search({ address: '0.0.0.0:4000', signal: new AbortController().signal });
}

const page = (host, next) => (response) =>
  response.end(JSON.stringify({ metadata: { continue: next }, items: [{ endpoints: [{ addresses: [host] }] }] }));
const expired = (response) => response.writeHead(410).end();

test('paging starts over at a 410, and keeps nothing of the expired list', async () => {
  const answers = [page('127.0.0.2', 'old'), expired, page('127.0.0.4', 'page+1/=='), page('127.0.0.5')];
  const asked = [];
  const answer = (response, query) => answers[asked.push(query.continue) - 1](response);
  expect(await list(answer)).toEqual(['127.0.0.4:4000', '127.0.0.5:4000']);
  expect(asked).toEqual([undefined, 'old', undefined, 'page+1/==']);
});

test('paging that always expires is given up', async () => {
  const answer = (response, query) => (query.continue ? expired : page('127.0.0.2', 'next'))(response);
  await expect(list(answer)).rejects.toThrow('did not end within 20 requests');
});

test.each([
  ['an overloaded server', (response) => response.writeHead(429).end('Slow\ndown'), /429: Slow down/],
  ['a redirect', (response) => response.writeHead(302, { location: '/x' }).end(), /answered 302/],
  ['a page that is not JSON', (response) => response.end('<html>'), /no list of slices/],
  ['a dropped connection', (response) => response.destroy(), /request to http:\S+ failed/],
  ['half an answer', (response) => response.write('{', () => response.destroy()), /failed/],
  ['a huge answer', (response) => response.end(Buffer.alloc(17 * 2 ** 20)), /longer than/],
])('%s is explained', async (_, answer, expected) => {
  await expect(list(answer)).rejects.toThrow(expected);
});

test('a server that stops in mid-answer times out', async () => {
  await expect(list((response) => response.write('{'), { timeoutMs: 50 })).rejects.toThrow('timed out after 50 ms');
});

test('a pod with no service account is told how to get one', async () => {
  await expect(list(expired, { namespace: undefined })).rejects.toThrow('automountServiceAccountToken');
});
