import { join } from 'node:path';
import { expect, test } from 'vitest';
import { wait } from '../../dist/base/wait.js';
import { openNode, recordingLogger, scratchFolder } from '../support/nodes.js';

test('a restore whose signal a watcher aborts rejects with ABORTED, and stops', async () => {
  const table = openNode().table('t');
  const file = join(scratchFolder(), 'dump');
  for (let key = 0; key < 200; key++) table.set(key, 'x'.repeat(20_000));
  await table.dump(file);
  table.clear();
  const abort = new AbortController();
  table.watch(() => abort.abort());
  await expect(table.restore(file, { signal: abort.signal })).rejects.toMatchObject({ code: 'ABORTED' });
  const { size } = table;
  expect(size).toBeLessThan(200);
  expect(await table.restore(file)).toMatchObject({ restored: 200 - size });
});

test('a signal that aborts while a wait begins is not missed', async () => {
  const abort = new AbortController();
  await expect(wait('call', abort, () => abort.abort())).rejects.toMatchObject({ code: 'ABORTED' });
});

test('abort listeners on a signal that we give out are logged if they throw, and otherwise work as usual', async () => {
  const logger = recordingLogger();
  const heard = [];
  function hear({ type }) {
    heard.push([type, this.aborted]);
  }
  const removed = () => heard.push('removed');
  const loader = (_, { signal }) => {
    for (const listener of [() => JSON.parse('{'), hear, hear, removed]) signal.addEventListener('abort', listener);
    signal.removeEventListener('abort', removed);
    AbortSignal.any([signal]).onabort = () => heard.push('derived');
    return new Promise(() => {});
  };
  await expect(openNode({ logger }).cache('c').fetch(1, loader, { timeoutMs: 1 })).rejects.toThrow('timed out');
  expect(heard).toEqual([['abort', true], 'derived']);
  expect(logger.lines).toMatchObject([{ message: 'An abort listener threw' }]);
});
