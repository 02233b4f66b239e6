import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { dirname } from 'node:path';
import { expect, test, vi } from 'vitest';
import { isolateEnvironment } from '../discovery/environment.js';
import { serve } from '../support/http-server.js';
import { eventually, startNode } from '../support/nodes.js';
import { selfSigned } from './certificate.js';

isolateEnvironment();

/** A stand-in for an agent whose certificate has `names`. Gives a node that looks there, and the tokens that arrive. */
async function start(names, variablesOf) {
  const { key, cert } = selfSigned(names);
  const tokens = [];
  const agent = createServer({ key: readFileSync(key), cert: readFileSync(cert) }, ({ headers }, response) => {
    tokens.push(headers['x-consul-token']);
    response.end('[]');
  });
  const variables = { CONSUL_HTTP_ADDR: await serve(agent), CONSUL_HTTP_SSL: 'true', CONSUL_HTTP_TOKEN: 'hunter2' };
  for (const [name, value] of Object.entries({ ...variables, ...variablesOf(cert) })) vi.stubEnv(name, value);
  return { tokens, node: await startNode({ discovery: 'consul', joinTimeoutMs: 50 }) };
}

const named = (name) => (cert) => ({ CONSUL_CACERT: cert, CONSUL_TLS_SERVER_NAME: name });

test.each([
  ['CONSUL_CACERT', 'IP:127.0.0.1', (cert) => ({ CONSUL_CACERT: cert })],
  ['CONSUL_CAPATH', 'IP:127.0.0.1', (cert) => ({ CONSUL_CAPATH: dirname(cert) })],
  ['CONSUL_TLS_SERVER_NAME', 'DNS:server.dc1.consul', named('server.dc1.consul:8501')],
])('an http address is reached by TLS, with %s', async (_, names, variablesOf) => {
  const { tokens } = await start(names, variablesOf);
  await eventually(() => expect(tokens).toContain('hunter2'));
});

test.each([
  ['another name', named('server.dc1.consul'), /altnames/],
  ['another CA', () => ({ CONSUL_CAPATH: dirname(selfSigned().cert) }), /self.signed|signature/],
])('an agent with %s gets no token', async (_, variablesOf, reason) => {
  const { tokens, node } = await start('IP:127.0.0.1', variablesOf);
  await eventually(() => expect(node.health().problems).toContainEqual(expect.stringMatching(reason)));
  expect(tokens).toEqual([]);
});
