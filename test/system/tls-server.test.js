import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { openProcess } from '../cluster/started-process.js';
import { eventually, SECRET } from '../support/nodes.js';
import { selfSigned } from './certificate.js';

test.each([
  [
    'a process that trusts the certificate',
    (cert) => ({ NODE_EXTRA_CA_CERTS: cert }),
    /self.signed|not a tablemesh node/,
  ],
  [
    'a process that checks no certificates',
    () => ({ NODE_TLS_REJECT_UNAUTHORIZED: '0', NODE_NO_WARNINGS: '1' }),
    /not a tablemesh node/,
  ],
])('a TLS server with a certificate and no secret is sent nothing by %s', async (_, envOf, reason) => {
  const { key, cert } = selfSigned();
  const heard = [];
  const server = createServer({ key: readFileSync(key), cert: readFileSync(cert) }, (socket) =>
    socket.on('data', (bytes) => heard.push(bytes)).on('error', () => {}),
  ).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const peers = [`127.0.0.1:${server.address().port}`];
  const child = await openProcess(envOf(cert)).start({ secret: SECRET, peers, joinTimeoutMs: 1 });

  await eventually(async () => expect(await child.run(({ node }) => node.health().problems.join())).toMatch(reason));
  expect(heard).toEqual([]);
});
