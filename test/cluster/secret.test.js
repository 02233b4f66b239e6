import { chmodSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createNode } from 'tablemesh';
import { expect, onTestFinished, test, vi } from 'vitest';
import { eventually, linked, openNode, recordingLogger, SECRET, scratchFolder, startNode } from '../support/nodes.js';
import { joinRaw } from './raw-peer.js';
import { openProcess } from './started-process.js';

/** Gives this process a new home folder, and returns where its secret file goes. */
function newHome(content) {
  const home = scratchFolder();
  for (const name of ['HOME', 'USERPROFILE']) vi.stubEnv(name, home);
  onTestFinished(() => vi.unstubAllEnvs());
  const path = join(home, '.tablemesh', 'secret');
  if (content === undefined) return path;
  mkdirSync(join(path, '..'));
  writeFileSync(path, content);
  return path;
}

test('processes that start at once with no secret make one private file, and all link by it', async () => {
  const path = newHome();
  const children = Array.from({ length: 4 }, () => openProcess());
  await Promise.all(children.map((child) => child.run(() => {})));
  await Promise.all(children.map((child) => child.start({ peers: [] })));
  const node = await startNode({ secret: undefined, peers: children.map(({ address }) => address) });

  await eventually(() => expect(children.map(({ id }) => node.isOnline(id))).toEqual([true, true, true, true]));
  expect(readdirSync(join(path, '..'))).toEqual(['secret']);
  expect([path, join(path, '..')].map((one) => statSync(one).mode & 0o777)).toEqual([0o600, 0o700]);
  expect(readFileSync(path, 'utf8')).toMatch(/^[\w-]{43}\n$/);
});

test("another user's node, which has another file, is refused", async () => {
  newHome();
  const { address } = await startNode({ secret: undefined });
  newHome();
  await expect(startNode({ secret: undefined, peers: [address] })).rejects.toMatchObject({ code: 'AUTH_FAILED' });
});

test('a secret file that others can read is made private, and kept', async () => {
  const path = newHome('a secret that someone typed\n');
  chmodSync(path, 0o644);
  const node = await startNode({ secret: undefined });
  expect(statSync(path).mode & 0o777).toBe(0o600);
  await linked(node, await startNode({ secret: 'a secret that someone typed', peers: [node.address] }));
});

test('a secret file that is too short stops the node, and says what to do', async () => {
  const path = newHome('short');
  await expect(startNode({ secret: undefined })).rejects.toMatchObject({
    code: 'FILE_ERROR',
    message: expect.stringContaining(`${path}: it is too short; delete it`),
  });
});

test('a local store makes no secret file', async () => {
  const path = newHome();
  await openNode().ready();
  expect(readdirSync(join(path, '../..'))).toEqual([]);
});

test.each([{ listen: '0.0.0.0:0' }, { peers: ['192.0.2.1:4370'] }, { peers: [], advertise: 'db.invalid:4370' }])(
  'with no secret, %j throws before anything is opened',
  (options) => {
    expect(() => createNode(options)).toThrow(/is not loopback, and that needs a secret/);
  },
);

test('with no secret, an address beyond loopback that a peer names is not dialled', async () => {
  newHome(SECRET);
  const logger = recordingLogger();
  const node = await startNode({ secret: undefined, logger });
  const peer = await joinRaw(node);
  // Not loopback by its looks, but it can only ever lead to this host, and to no port there.
  peer.send({ kind: 'member', origin: 2, address: '[0:0:0:0:0:0:0:1]:0', newcomer: false });
  await eventually(() => expect(JSON.stringify(logger.lines)).toContain('A node with no secret dials loopback only'));
});
