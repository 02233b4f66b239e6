import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test, vi } from 'vitest';
import { eventually, SECRET } from '../support/nodes.js';
import { selfSigned } from './certificate.js';
import { startNats } from './nats-server.js';
import { installed } from './programs.js';

async function startSecure(names) {
  const { key, cert } = selfSigned(names);
  const server = await startNats(`tls { cert_file: "${cert}", key_file: "${key}" }`);
  return Object.assign(server, { cert, port: server.address.split(':')[1] });
}

test.each([
  ['127.0.0.1', 'IP:127.0.0.1', {}, []],
  ['127.0.0.1', 'DNS:localhost', {}, [/IP: 127.0.0.1 is not in the cert's list/]],
  ['127.0.0.1', 'DNS:nats.test', { tls: { servername: 'nats.test' } }, []],
  ['localhost', 'DNS:localhost', { resolve: false }, []],
  ['localhost', 'IP:127.0.0.1', { resolve: false }, [/localhost/]],
])('tls://%s is checked against that, with a certificate for %s and %j', async (host, names, options, problems) => {
  const server = await startSecure(names);
  const tls = { caFile: server.cert, ...options.tls };
  const node = server.open({ nats: { servers: `tls://${host}:${server.port}`, ...options, tls } });
  await node.ready();
  expect(node.health().problems).toEqual(problems.map((problem) => expect.stringMatching(problem)));
});

test("a user's own check is given the address, at each connection", async () => {
  const server = await startSecure('DNS:nats.test');
  const checkServerIdentity = vi.fn();
  await server.cluster(1, { nats: { tls: { caFile: server.cert, checkServerIdentity } } });
  await server.kill();
  await server.start();
  await eventually(() =>
    expect(checkServerIdentity.mock.calls.map(([host]) => host)).toEqual(['127.0.0.1', '127.0.0.1']),
  );
});

test.each([
  ['this Node', 'nats', () => process.execPath],
  ['Node 26', 'tls', () => installed('nodejs', 'node')],
])('on %s, %s://IP needs no option for a CA that the process trusts', async (_, scheme, execPath) => {
  const server = await startSecure('IP:127.0.0.1');
  const script = `
    import { createNode } from 'tablemesh';
    import { natsTransport } from 'tablemesh/nats';
    const node = createNode({ joinTimeoutMs: 1, transport: natsTransport({ servers: '${scheme}://${server.address}' }) });
    await node.ready();
    console.log(JSON.stringify(node.health()));
    await node.close();`;
  const env = { TABLEMESH_SECRET: SECRET, NODE_EXTRA_CA_CERTS: server.cert };
  const { stdout } = await promisify(execFile)(execPath(), ['--input-type=module', '-e', script], { env });
  expect(JSON.parse(stdout)).toEqual({ status: 'ok', problems: [] });
});
