import { readdirSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { EVERY_ENTRY, entriesBy } from '../../package/entries.js';
import { run } from '../../package/run.js';
import { startProcess } from '../../services/processes.js';
import { eventually, scratchFolder } from '../../support/nodes.js';
import { startEtcd } from '../etcd-cluster.js';
import { startNats } from '../nats-server.js';
import { createProject, INSTALL_MS } from './project.js';
import { recipe } from './recipe.js';

const { page, files, command } = recipe('bundling');
const [, DIRNAME] = /`(--define:__dirname=.*?)`/.exec(page);
const PEERS = ['express-session', 'prom-client', '@nats-io/transport-node', 'etcd3', 'yjs', 'socket.io-adapter'];

let project;
beforeAll(async () => {
  project = await createProject({ ...files, ...EVERY_ENTRY });
  return project.remove;
}, INSTALL_MS);

/** Takes packages out of the project until the test ends. */
function uninstall(names) {
  for (const name of names) {
    const path = join(project.folder, 'node_modules', name);
    renameSync(path, `${path}-away`);
    onTestFinished(() => renameSync(`${path}-away`, path));
  }
}

describe.each([
  ['esbuild', [command('out/app.cjs'), `${command('out/app.mjs')} ${DIRNAME}`]],
  ['webpack', [command('npx webpack')]],
])('minified by %s, as CommonJS and as an ES module', { timeout: 600_000 }, (_, commands) => {
  /** Gives the two bundles, in a folder that has no node_modules in reach. */
  async function bundle(source, lines = commands) {
    project.write({ 'app.mjs': source });
    for (const line of lines) await run(project.folder, 'sh', '-c', line);
    const out = join(scratchFolder(), 'out');
    renameSync(join(project.folder, 'out'), out);
    return [join(out, 'app.cjs'), join(out, 'app.mjs')];
  }
  const output = async (file, ...given) => JSON.parse(await run('/', process.execPath, file, ...given));

  test("the recipe's two bundles share a session, and hold no package that they do not use", async () => {
    const bundles = await bundle(
      files['app.mjs'],
      commands.map((line) => line.replace(DIRNAME, '')),
    );
    const home = scratchFolder();
    const env = { HOME: home, TMPDIR: home, XDG_RUNTIME_DIR: home, PORT: '0', COOKIE_SECRET: 'signs the cookie' };
    const apps = bundles.map((file) => startProcess(process.execPath, [file], env));
    await eventually(() => {
      for (const { lines, errors } of apps) expect(lines, errors).toHaveLength(1);
    });
    const [one, other] = apps.map(({ lines }) => `http://127.0.0.1:${lines[0]}`);
    await eventually(async () => {
      const cookie = (await fetch(one)).headers.get('set-cookie').split(';')[0];
      expect(await (await fetch(other, { headers: { cookie } })).json()).toBe(2);
    });
    const out = join(bundles[0], '..');
    for (const file of readdirSync(out))
      expect(readFileSync(join(out, file), 'utf8')).not.toMatch(/\$YJS\$|etcdserverpb|_INBOX/);
  });

  test('every entry point works, NATS and etcd with their servers', async () => {
    const [nats, etcd] = await Promise.all([startNats(), startEtcd(1)]);
    const reader = await etcd.client.role('reader').create();
    await reader.grant({ permission: 'Read', range: etcd.client.range({ prefix: 'tablemesh/' }) });
    await (await etcd.client.user('reader').create('password')).addRole('reader');
    await (await etcd.client.user('root').create('password')).addRole('root');
    await etcd.client.auth.authEnable();
    const bundles = await bundle(`${entriesBy('import')}
      import { useEveryEntry } from './every-entry.cjs';
      const [servers, hosts] = process.argv.slice(2);
      const { createNode } = entries.main;

      async function overNats() {
        const options = { secret: 'a secret that is long enough', joinTimeoutMs: 200 };
        const [a, b] = [1, 2].map(() => createNode({ ...options, transport: entries.nats.natsTransport({ servers }) }));
        const arrived = new Promise((resolve) => b.table('t').watch(({ key }) => resolve(key)));
        a.table('t').set('over NATS', 1);
        await arrived;
        await Promise.all([a.close(), b.close()]);
        return arrived;
      }
      async function setAs(username) {
        const node = createNode();
        try {
          const coordinator = entries.etcd.etcdCoordinator({ hosts, leaseMs: 50000, auth: { username, password: 'password' } });
          await new entries.config.Config(node, { coordinator }).set('k', process.pid);
          return 'set';
        } catch ({ code }) {
          return code;
        } finally {
          await node.close();
        }
      }
      useEveryEntry(createNode, entries).then(async () =>
        console.log(JSON.stringify([await overNats(), await setAs('root'), await setAs('reader')])));`);
    const servers = [nats.address, etcd.hosts[0]];

    expect(await output(bundles[0], ...servers)).toEqual(['over NATS', 'MISSING_DEPENDENCY', 'MISSING_DEPENDENCY']);
    await run(project.folder, 'sh', '-c', command('etcd3/proto'));
    renameSync(join(project.folder, 'proto'), join(bundles[0], '../../proto'));
    for (const file of bundles)
      expect(await output(file, ...servers)).toEqual(['over NATS', 'set', 'COORDINATOR_UNAVAILABLE']);
  });

  test('an app that requires the package needs no optional one, and is told which is missing', async () => {
    uninstall(PEERS);
    project.write({
      'required.cjs': `const node = require('tablemesh').createNode();
        const uses = [
          () => require('tablemesh/express-session'),
          () => require('tablemesh/prometheus').registerMetrics(node),
          () => require('tablemesh/nats').natsTransport({ servers: '127.0.0.1:1' }),
          () => require('tablemesh/etcd').etcdCoordinator({ hosts: '127.0.0.1:1' }),
          () => new (require('tablemesh/documents').Documents)(node, 'd'),
          () => require('tablemesh/socket.io').createAdapter({ node }),
        ];
        Promise.all(uses.map((use) => (async () => use())().catch(({ code, message }) => ({ code, message }))))
          .then((errors) => console.log(JSON.stringify(errors)));`,
    });
    const missing = (name) => ({ code: 'MISSING_DEPENDENCY', message: expect.stringContaining(`npm install ${name}`) });
    for (const file of await bundle(`import './required.cjs';`)) expect(await output(file)).toEqual(PEERS.map(missing));
  });
});
