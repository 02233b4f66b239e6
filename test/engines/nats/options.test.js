import { createNode } from 'tablemesh';
import { natsTransport } from 'tablemesh/nats';
import { expect, test } from 'vitest';
import { SECRET } from '../../support/nodes.js';

const servers = '127.0.0.1:0';
const invalid = (words) => expect.objectContaining({ code: 'INVALID_OPTION', message: expect.stringContaining(words) });

test.each([
  [undefined, 'servers must be'],
  [{ servers: [] }, 'servers must be'],
  [{ servers: 'ws://127.0.0.1:0' }, 'servers must be'],
  [{ servers: `${servers},${servers}` }, 'servers must be'],
  [{ servers, password: 'x' }, 'unknown option "password"'],
  [{ servers: 'nats://token@127.0.0.1:0' }, 'give credentials as user and pass'],
  [{ servers: 'tls://127.0.0.1:0', tls: null }, 'tls cannot be null'],
  [{ servers, timeout: '5s' }, 'timeout must be'],
])('natsTransport(%j) throws', (options, words) => {
  expect(() => natsTransport(options)).toThrow(invalid(words));
});

test.each([
  [{}, 'transport needs a secret'],
  [{ secret: SECRET, peers: [] }, 'peers has no meaning beside transport'],
  [{ secret: Array(17).fill(SECRET) }, 'at most 16 secrets'],
])('createNode with the transport and the wrong company throws (%#)', (options, words) => {
  expect(() => createNode({ transport: natsTransport({ servers }), ...options })).toThrow(invalid(words));
});
