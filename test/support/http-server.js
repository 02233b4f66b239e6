import { once } from 'node:events';
import { onTestFinished } from 'vitest';

/** Serves an Express app or a server on loopback until the test ends, and resolves to its URL. */
export async function serve(app) {
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}
