import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdirSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { TLSSocket } from 'node:tls';
import { promisify } from 'node:util';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { makeOffer, takeOffer } from '../../dist/cluster/socket-file.js';
import { engineOf } from '../support/inside.js';
import { startNetwork } from '../support/network.js';
import { eventually, scratchFolder, startCluster } from '../support/nodes.js';

let folder;
beforeEach(() => {
  folder = scratchFolder();
  vi.stubEnv('TMPDIR', folder);
});

/** How each link of these nodes runs, once a row has passed over it. */
async function waysOf(nodes) {
  nodes[0].table('rows').set('k', 'x'.repeat(100_000));
  expect(await nodes[0].flush()).toEqual({ copies: nodes.length });
  const links = nodes.flatMap((node) => [...engineOf(node).mesh.links.values()]);
  return new Set(links.map(({ socket }) => (socket.connection instanceof TLSSocket ? 'tls' : 'file')));
}

/** Both ends of a TCP connection. */
async function connection() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const dialer = connect(server.address().port, '127.0.0.1');
  const [[listener]] = await Promise.all([once(server, 'connection'), once(dialer, 'connect')]);
  onTestFinished(() => [dialer.destroy(), listener.destroy(), server.close()]);
  return { dialer, listener };
}

test('nodes of one host link by a socket file, leave none behind, and pass over a stale one', async () => {
  mkdirSync(join(folder, 'tablemesh-link-stale0'));
  writeFileSync(join(folder, 'tablemesh-link-stale0', 'socket'), '');
  const nodes = await startCluster(3);
  expect(await waysOf(nodes)).toEqual(new Set(['file']));
  await eventually(() => expect(readdirSync(folder)).toEqual(['tablemesh-link-stale0']));
});

test('a process that exits before its offer is taken leaves no file', async () => {
  const script = `
    import { readdirSync } from 'node:fs';
    import { makeOffer } from '${new URL('../../dist/cluster/socket-file.js', import.meta.url)}';
    makeOffer({ remoteAddress: '127.0.0.1' }, () => {});
    process.stdout.write(String(readdirSync(process.env.TMPDIR).length), () => process.exit());`;
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', script]);
  expect([stdout, readdirSync(folder)]).toEqual(['1', []]);
});

test('a proxy between them is not bypassed', async () => {
  expect(await waysOf((await startNetwork(2)).nodes)).toEqual(new Set(['tls']));
  await eventually(() => expect(readdirSync(folder)).toEqual([]));
});

test.each([
  ['is missing', () => join(folder, 'missing')],
  ['has too long a path', () => mkdirSync(join(folder, 'x'.repeat(100)), { recursive: true })],
])('they stay on TLS if the temporary folder %s', async (_, make) => {
  vi.stubEnv('TMPDIR', make());
  expect(await waysOf(await startCluster(2))).toEqual(new Set(['tls']));
});

test('only its user can open the folder of a socket file, and one that others can is not used', async () => {
  const { dialer, listener } = await connection();
  const offer = makeOffer(dialer, (socket) => socket.destroy());
  const made = join(folder, offer.text.split(' ')[0]);
  expect(statSync(made).mode & 0o777).toBe(0o700);
  chmodSync(made, 0o755);
  expect(await takeOffer(listener, offer.text)).toBeUndefined();
  chmodSync(made, 0o700);
  for (const text of [undefined, `../${offer.text}`, `${offer.text}1`])
    expect(await takeOffer(listener, text)).toBeUndefined();
  (await takeOffer(listener, offer.text)).destroy();
  await eventually(() => expect(readdirSync(folder)).toEqual([]));
});

test.each(['dialer', 'listener'])('no link comes of a socket file whose %s does not prove the secret', async (end) => {
  const exportKeys = TLSSocket.prototype.exportKeyingMaterial;
  const spy = vi.spyOn(TLSSocket.prototype, 'exportKeyingMaterial').mockImplementation(function (...given) {
    const tokens = exportKeys.apply(this, given);
    const at = end === 'dialer' ? 16 : 32;
    return Boolean(this.server) === (end === 'listener') ? tokens.fill(0, at, at + 16) : tokens;
  });
  onTestFinished(() => spy.mockRestore());
  const [a] = await startCluster(1);
  const [b] = await startCluster(1, { name: 'b', peers: [a.address], joinTimeoutMs: 100 });
  await eventually(() => expect(spy.mock.calls.length).toBeGreaterThan(4));
  expect([a.members().length, b.members().length]).toEqual([1, 1]);
  spy.mockRestore();
  await eventually(() => expect(a.isOnline(b.id)).toBe(true));
});
