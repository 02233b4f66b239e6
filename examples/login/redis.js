import { RedisStore } from 'connect-redis';
import { createClient } from 'redis';

export async function connect(url) {
  const client = createClient({ url }).on('error', () => {}); // it reconnects by itself
  return new RedisStore({ client: await client.connect() });
}
