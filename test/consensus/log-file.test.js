import {
  appendFileSync,
  cpSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { Atomic } from 'tablemesh/atomic';
import { Config } from 'tablemesh/config';
import { expect, onTestFinished, test, vi } from 'vitest';
import { realFileSystem } from '../../dist/disk/file-system.js';
import { coded } from '../coordination/atomic/nodes.js';
import { eventually, openNode, recordingLogger, scratchFolder, startCluster, startNode } from '../support/nodes.js';

const PATIENT = { timeoutMs: 40_000 };
const increment = (node, options = PATIENT) => new Atomic(node).increment(node.table('rows'), 'n', 1, options);

/** The folder of a node that counted to five. After a power cut its tables' log may hold none of that. */
async function countedFolder({ powerCut = false } = {}) {
  const [dataDir, left] = [scratchFolder(), scratchFolder()];
  const node = openNode({ dataDir, heartbeatMs: 600_000 });
  await new Atomic(node).get(node.table('rows'), 'n');
  const [log] = readdirSync(dataDir).filter((name) => name.startsWith('log-'));
  const { size } = statSync(join(dataDir, log));
  for (let count = 0; count < 5; count++) await increment(node);
  await node.flush({ disk: true });
  cpSync(dataDir, left, { recursive: true });
  if (powerCut) truncateSync(join(left, log), size);
  return left;
}

/** Has the disk refuse what is written to the Raft log of that folder, while `isFull`. */
function fillable(dataDir) {
  const disk = { isFull: false };
  const { open } = realFileSystem;
  const spy = vi.spyOn(realFileSystem, 'open').mockImplementation((path, mode) => {
    const file = open(path, mode);
    const write = file.write.bind(file);
    file.write = (position, bytes) => {
      if (!disk.isFull || !path.startsWith(join(dataDir, 'raft'))) return write(position, bytes);
      write(position, bytes.subarray(0, 5));
      throw Object.assign(new Error('ENOSPC'), { code: 'ENOSPC' });
    };
    return file;
  });
  onTestFinished(() => spy.mockRestore());
  return disk;
}

test("every answer outlasts a power cut that took the tables' last writes, and a torn end", async () => {
  const dataDir = await countedFolder({ powerCut: true });
  appendFileSync(join(dataDir, 'raft'), Buffer.from('a block that was never synced'));
  expect(await increment(openNode({ dataDir }))).toBe(6);
});

test.each([
  ['altered', (bytes) => bytes.with(bytes.length >> 1, bytes[bytes.length >> 1] ^ 1), 'checksum'],
  ['cut inside its first block', (bytes) => bytes.subarray(0, 100), 'truncated'],
  ['empty', (bytes) => bytes.subarray(0, 0), 'empty'],
])('a log that is %s is refused by name, and left as it is', async (_, damage, cause) => {
  const dataDir = await countedFolder();
  const path = join(dataDir, 'raft');
  const damaged = Buffer.from(damage(readFileSync(path)));
  writeFileSync(path, damaged);
  await expect(openNode({ dataDir, logger: recordingLogger() }).ready()).rejects.toMatchObject({
    code: 'CORRUPT_FILE',
    message: expect.stringMatching(new RegExp(`raft .*${cause}.*Remove that file`)),
  });
  expect(readFileSync(path)).toEqual(damaged);
});

test('a node whose log was removed joins under a new id', async () => {
  const folders = [scratchFolder(), scratchFolder(), scratchFolder()];
  const [a, , c] = await startCluster(3, (at) => ({ dataDir: folders[at] }));
  await increment(a);
  await eventually(() => expect(a.health().consensus.voters).toHaveLength(3));
  await c.close();
  rmSync(join(folders[2], 'raft'));
  const again = await startNode({ name: 'c', dataDir: folders[2], peers: [a.address] });
  expect(await increment(again)).toBe(2);
  await eventually(() => expect(a.health().consensus.voters.sort()).toEqual(['a', 'b', 'c']));
});

test('on a full disk a lone node refuses calls and says why, then goes on with nothing lost or counted twice', async () => {
  const dataDir = scratchFolder();
  const disk = fillable(dataDir);
  const node = openNode({ dataDir, heartbeatMs: 50, logger: recordingLogger() });
  await increment(node);
  disk.isFull = true;
  const waiting = increment(node);
  await eventually(() => expect(node.health().problems).toEqual([expect.stringMatching(/^consensus: .*disk is full/)]));
  expect(node.table('rows').get('n')).toBe(1);
  disk.isFull = false;
  expect(await waiting).toBe(2);
  disk.isFull = true;
  await expect(increment(node, { timeoutMs: 300 })).rejects.toEqual(coded('TIMEOUT', 'may have'));
  await expect(increment(node, { timeoutMs: 300 })).rejects.toEqual(coded('NO_QUORUM', 'disk is full'));
});

test('a leader with a full disk hands over, and its calls are still answered', async () => {
  const folders = [scratchFolder(), scratchFolder(), scratchFolder()];
  const disk = fillable(folders[0]);
  const [a, b] = await startCluster(3, (at) => ({ dataDir: folders[at], heartbeatMs: 100, logger: recordingLogger() }));
  await increment(a);
  await eventually(() => expect(b.health().consensus).toMatchObject({ leader: 'a', mayFail: 1 }));
  disk.isFull = true;
  expect([await increment(a), await increment(b)]).toEqual([2, 3]);
  await eventually(() => expect(b.health().consensus.leader).toMatch(/^[bc]$/));
  expect(await increment(a)).toBe(4);
});

test('a secret that the config replaces leaves the log too', async () => {
  const dataDir = scratchFolder();
  const config = new Config(openNode({ dataDir, heartbeatMs: 50 }));
  const holdsIt = () => readFileSync(join(dataDir, 'raft')).includes('hunter2');
  await config.set('password', 'hunter2');
  expect(holdsIt()).toBe(true);
  await config.delete('password');
  await eventually(() => expect(holdsIt()).toBe(false));
});
