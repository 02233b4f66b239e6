// The tests of the session stores, with each app as a client of its node.
import { describe } from 'vitest';
import { layout } from '../../integrations/sessions/apps.js';

layout.throughClients = true;

describe.each(['logout', 'fields', 'cuts', 'expiry', 'fallback', 'bounds', 'store'])('%s', async (name) => {
  await import(`../../integrations/sessions/${name}.test.js`);
});
