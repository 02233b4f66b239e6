import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { EVERY_ENTRY, entriesBy } from '../../package/entries.js';
import { ROOT } from '../../package/manifest.js';
import { run } from '../../package/run.js';
import { createProject, INSTALL_MS } from './project.js';
import { recipe } from './recipe.js';

const { files } = recipe('testing');

let project;
beforeAll(async () => {
  project = await createProject({ ...files, ...EVERY_ENTRY });
  return project.remove;
}, INSTALL_MS);

/** Rejects with the runner's report if a test fails, and never ends if one leaves a handle open. */
async function passedUnderJest(file) {
  const flags = ['--json', '--testTimeout=60000', `--cacheDirectory=${join(project.folder, '../jest')}`];
  return JSON.parse(await run(project.folder, project.bin('jest'), ...flags, file)).numPassedTests;
}

test.each(['codes.test.js', 'replicas.test.js'])("the recipe's %s passes under Jest as it comes", async (file) => {
  expect(await passedUnderJest(file)).toBe(1);
});

test("the recipe's test passes under Vitest", async () => {
  symlinkSync(join(ROOT, 'node_modules/vitest'), join(project.folder, 'node_modules/vitest'));
  const report = await run(
    project.folder,
    join(ROOT, 'node_modules/.bin/vitest'),
    'run',
    '--reporter=json',
    'codes.spec.mjs',
  );
  expect(JSON.parse(report).numPassedTests).toBe(1);
});

test("every entry point works in Jest's realm, with real timers and with fake ones that run", async () => {
  project.write({
    'entries.test.js': `${entriesBy('require')}
      const { useEveryEntry } = require('./every-entry.cjs');
      afterEach(() => jest.useRealTimers());
      test('real timers', () => useEveryEntry(entries.main.createNode, entries));
      test('fake timers', () => {
        jest.useFakeTimers({ advanceTimers: true, doNotFake: ['nextTick', 'queueMicrotask'] });
        return useEveryEntry(entries.main.createNode, entries);
      });
      test('etcd3 loads', () => expect(entries.etcd.etcdCoordinator({ hosts: '127.0.0.1:1' }).name).toBe('etcd'));`,
  });
  expect(await passedUnderJest('entries.test.js')).toBe(3);
});

test("a lone node's disk, sessions and sweeper work while all of Jest's timers stand still", async () => {
  project.write({
    'still.test.js': `const { promisify } = require('node:util');
      const { createNode } = require('tablemesh');
      const { SessionStore } = require('tablemesh/express-session');
      test('all', async () => {
        jest.useFakeTimers({ now: new Date('2001-01-01') });
        const node = createNode({ dataDir: 'data' });
        await node.ready();
        const store = new SessionStore({ node });
        const [set, get] = [store.set, store.get].map((method) => promisify(method).bind(store));
        await set('id', { cookie: { originalMaxAge: 60000, expires: new Date(Date.now() + 60000) }, user: 'ann' });
        expect(await get('id')).toMatchObject({ user: 'ann' });
        expect(await promisify(store.length).call(store)).toBe(1);
        const changes = [];
        node.table('t').watch(({ type }) => changes.push(type));
        node.table('t').set('k', structuredClone({ at: new Date(), list: [new Map()] }), { ttlMs: 1000 });
        await node.flush({ disk: true });
        await jest.advanceTimersByTimeAsync(3600000);
        expect(changes).toEqual(['set', 'expire']);
        expect(await get('id')).toBe(null);
        await node.close();
      });`,
  });
  expect(await passedUnderJest('still.test.js')).toBe(1);
});
