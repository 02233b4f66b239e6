import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';

/**
 * For the answers that a real Kubernetes or Consul cannot be made to give. `answer(response, query)` gives each, and
 * may be replaced. `requests` holds each as `{ method, query, headers, body }`.
 */
export async function startApiServer(answer) {
  const api = { answer, requests: [] };
  const server = createServer(async (request, response) => {
    const { method, url, headers } = request;
    const query = Object.fromEntries(new URL(url, 'http://localhost').searchParams);
    api.requests.push({ method, query, headers, body: await json(request).catch(() => undefined) });
    api.answer(response, query);
  });
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return Object.assign(api, { url: `http://127.0.0.1:${server.address().port}` });
}
