import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { rejection, saying } from '../codec/refusals.js';
import { eventually, openNode, recordingLogger, startCluster } from '../support/nodes.js';
import { startHolder } from './start-holder.js';

/** More than is left in a page that a file already has. */
const LARGE = 'x'.repeat(100_000);
const FULL = saying('FILE_ERROR', 'the disk is full');

/** What a node does on a full disk. `openDisk` gives `{ folder, fill, free }`. */
export function testFullDisk(openDisk) {
  test('a full disk shows in health and fails a flush to disk; the node serves on, and loses nothing once there is room', async () => {
    const { folder, fill, free } = openDisk();
    const dataDir = `${folder}/data`;
    const [a, b] = await startCluster(2, (index) => (index === 0 ? { dataDir, fsyncMs: 50 } : {}));
    const table = a.table('t').set('deleted', 1);
    await a.flush({ disk: true });

    fill();
    table.set('during', LARGE).delete('deleted');
    expect(await rejection(a.flush({ disk: true }))).toMatchObject(FULL);
    expect(a.health()).toMatchObject({
      status: 'degraded',
      problems: expect.arrayContaining([expect.stringMatching(/^disk: .*full/)]),
    });
    table.set('later', 2);
    expect(await a.flush()).toEqual({ copies: 2 });
    expect([...b.table('t').keys()]).toEqual(['during', 'later']);

    free();
    await eventually(() => expect(a.health().status).toBe('ok'));
    table.set('after', 3);
    await a.close();
    expect(Object.fromEntries(openNode({ dataDir }).table('t'))).toEqual({ during: LARGE, later: 2, after: 3 });
  });

  test('a logger that writes a row about the full disk spoils no write on its way to a peer', async () => {
    const { folder, fill, free } = openDisk();
    const logger = { ...recordingLogger(), error: () => a.table('errors').set('last', 'the disk is full') };
    const [a, b] = await startCluster(2, (index) => (index === 0 ? { dataDir: `${folder}/data`, logger } : {}));
    const downs = [];
    b.on('nodedown', (member) => downs.push(member));
    fill();
    for (let key = 0; key < 20; key++) {
      a.table('t').set(key, LARGE.slice(0, 10_000));
      expect([await a.flush(), b.table('t').has(key)]).toEqual([{ copies: 2 }, true]);
    }
    await eventually(() => expect(b.table('errors').size).toBe(1));
    expect(downs).toEqual([]);
    free();
  });

  test('closing on a full disk rejects, and what was flushed before is there at the next start', async () => {
    const { folder, fill, free } = openDisk();
    const dataDir = `${folder}/data`;
    const node = openNode({ dataDir });
    node.table('t').set('flushed', 1);
    await node.flush({ disk: true });
    fill();
    node.table('t').set('lost', LARGE);
    expect(await rejection(node.close())).toMatchObject(FULL);
    free();
    expect([...openNode({ dataDir }).table('t')]).toEqual([['flushed', 1]]);
  });

  test('a node whose files are whole starts on a full disk, degraded, holds its lock, and recovers', async () => {
    const { folder, fill, free } = openDisk();
    const dataDir = `${folder}/data`;
    const first = openNode({ dataDir });
    first.table('t').set('before', 1);
    await first.close();
    fill();
    const node = openNode({ dataDir, fsyncMs: 50 });
    await node.ready();
    node.table('t').set('during', LARGE);
    await eventually(() => expect(node.health().problems).toEqual([expect.stringMatching(/^disk: .*full/)]));
    free();
    await eventually(() => expect(node.health().status).toBe('ok'));
    expect((await startHolder(dataDir)).code).toBe('DATA_DIR_LOCKED');
    await node.close();
    expect([...openNode({ dataDir }).table('t').keys()]).toEqual(['before', 'during']);
  });

  test('a dump that runs out of room leaves the last one whole, and no other file', async () => {
    const { folder, fill } = openDisk();
    const table = openNode().table('t').set('k', 1);
    await table.dump(`${folder}/dump`);
    const before = readFileSync(`${folder}/dump`);
    fill();
    expect(await rejection(table.set('k', LARGE).dump(`${folder}/dump`))).toMatchObject(FULL);
    expect(readFileSync(`${folder}/dump`)).toEqual(before);
    expect(readdirSync(folder).filter((name) => name.startsWith('dump'))).toEqual(['dump']);
  });
}
