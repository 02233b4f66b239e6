import {
  chmodSync,
  cpSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { post, startExample } from '../../examples/login.js';
import { Browser } from '../../integrations/sessions/browser.js';
import { manifest, ROOT, SUBPATHS } from '../../package/manifest.js';
import { runReadmeExample } from '../../package/readme-example.js';
import { run, runTool } from '../../package/run.js';
import { pack } from '../../package/tarball.js';
import { eventually, scratchFolder } from '../../support/nodes.js';

// The packed package, with its dependencies linked beside it and no other package in reach.
// test/system/package.test.js lets npm install it, which takes the registry.
let project;
let tarball;
let packedFiles;

beforeAll(async () => {
  project = mkdtempSync(join(tmpdir(), 'tablemesh-package-'));
  ({ tarball, files: packedFiles } = await pack(project));

  await run(project, 'tar', '-xzf', tarball);
  mkdirSync(join(project, 'node_modules'));
  renameSync(join(project, 'package'), join(project, 'node_modules/tablemesh'));
  for (const name of Object.keys(manifest.dependencies)) {
    mkdirSync(join(project, 'node_modules', name, '..'), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules', name), join(project, 'node_modules', name));
  }
  return () => rmSync(project, { recursive: true });
});

async function evaluate(cwd, body) {
  const script = `(async () => { ${body} })().then((result) => console.log(JSON.stringify(result)))`;
  return JSON.parse(await run(cwd, process.execPath, '--eval', script));
}

/** What makes each subpath that has an optional dependency use it. */
const OPTIONAL = [
  ['documents', 'yjs', "new loaded.Documents(node, 'carts').open('id')"],
  ['express-session', 'express-session', 'new loaded.SessionStore({ node })'],
  ['nats', '@nats-io/transport-node', "loaded.natsTransport({ servers: '127.0.0.1:1' })"],
  ['etcd', 'etcd3', "loaded.etcdCoordinator({ hosts: '127.0.0.1:1' })"],
  ['socket.io', 'socket.io-adapter', 'loaded.createAdapter({ node })'],
  ['prometheus', 'prom-client', 'loaded.registerMetrics(node)'],
];

test('the package holds its licence and each file that it names', () => {
  const named = JSON.stringify([manifest.main, manifest.bin, manifest.exports, manifest.typesVersions]).match(
    /dist\/[^"]+/g,
  );
  expect([...named, 'LICENSE', 'README.md'].filter((file) => !packedFiles.includes(file))).toEqual([]);
});

test('publint finds nothing', async () => {
  expect(await runTool('publint', 'run', '--strict', '--level', 'warning', tarball)).toContain('All good');
});

test('attw finds nothing', async () => {
  expect(await runTool('attw', '--no-definitely-typed', tarball)).toContain('No problems found');
});

test("the README's first example runs, from ESM and from CommonJS", () => runReadmeExample(project));

test('the login example, with its web processes as clients, fails no request as each member is killed', async () => {
  const folder = scratchFolder();
  cpSync(join(ROOT, 'examples'), folder, { recursive: true });
  cpSync(join(project, 'node_modules'), join(folder, 'node_modules'), { recursive: true });
  for (const name of ['express', 'express-session'])
    symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name));
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  const { url, output } = await startExample({}, 'login', { folder, args: ['--clients'] });
  const members = () => Array.from(output().matchAll(/member-\d \(pid (\d+)\)/g), ([, pid]) => Number(pid));
  const [stayer, leaver] = [new Browser(), new Browser()];
  for (const browser of [stayer, leaver])
    await browser.send(`${url}/login`, post({ user: 'ann', password: 'tablemesh' }));
  const stolen = leaver.copy();
  await leaver.send(`${url}/logout`, post({}));

  let visits = 1;
  let isOver = false;
  const visiting = async () => {
    while (!isOver) {
      expect((await stayer.send(url)).text).toContain(`This is visit ${++visits}.`);
      expect((await stolen.copy().send(url)).status).toBe(401);
    }
  };
  const killing = async () => {
    for (const [at, pid] of members().entries()) {
      process.kill(pid, 'SIGKILL');
      await eventually(() => expect(members()).toHaveLength(4 + at), 60_000);
      const before = visits;
      await eventually(() => expect(visits).toBeGreaterThan(before + 6));
    }
  };
  await Promise.all([visiting(), killing().finally(() => (isOver = true))]);
});

test('the guide to backups prints what it shows, in a network of its own', async () => {
  const folder = scratchFolder();
  cpSync(join(project, 'node_modules'), join(folder, 'node_modules'), { recursive: true });
  mkdirSync(join(folder, 'node_modules/.bin'));
  symlinkSync(join('../tablemesh', manifest.bin.tablemesh), join(folder, 'node_modules/.bin/tablemesh'));
  chmodSync(join(folder, 'node_modules/.bin/tablemesh'), 0o755);
  const guide = readFileSync(join(ROOT, 'docs/guides/backups.md'), 'utf8');
  const blocksOf = (language) =>
    Array.from(guide.matchAll(new RegExp(`^\`{3}${language}\n(.*?)^\`{3}`, 'gms')), ([, text]) => text);
  const script = `ip link set lo up; exec 2>&1
    mkfifo ready; node_modules/.bin/tablemesh serve > ready 2> serve.log & trap "kill $!" EXIT
    head -n 1 ready
    ${blocksOf('sh').join('')}`;
  const output = await run(
    folder,
    'unshare',
    '--net',
    'env',
    '-i',
    `PATH=${process.env.PATH}`,
    `HOME=${folder}`,
    'npm_config_update_notifier=false',
    'sh',
    '-c',
    script,
  );
  for (const shown of blocksOf('text')) expect(output).toContain(shown);
  expect(output).toMatch(/^(?!.*tablemesh: ).*An intact dump of cluster default.*4 rows/s);
});

test('the main entry exports what it promises', async () => {
  const names = await evaluate(project, `return Object.keys(await import('tablemesh'));`);
  expect(names).toEqual(['ABSENT', 'ANY', 'TablemeshError', 'createNode', 'inspectFile', 'sharedNode']);
});

test('require loads no ES module, for any subpath', async () => {
  const script = `for (const name of ${JSON.stringify([...SUBPATHS.keys()])}) require(name);
    const { Documents } = require('tablemesh/documents');
    console.log(new Documents(require('tablemesh').createNode(), 'd').open('k') instanceof require('yjs').Doc);`;
  expect(await run(ROOT, process.execPath, '--no-experimental-require-module', '--eval', script)).toMatch(/true/);
});

test('every other subpath loads both ways with no optional dependency installed', async () => {
  const names = [...SUBPATHS.keys()].filter((name) => !OPTIONAL.some(([subpath]) => name === `tablemesh/${subpath}`));
  const exported = await evaluate(
    project,
    `return Promise.all(${JSON.stringify(names)}.map(async (name) => [await import(name), require(name)].map(Object.keys)));`,
  );
  for (const [imported, required] of exported) {
    expect(imported).not.toEqual([]);
    expect(required.sort()).toEqual(imported);
  }
});

test.each(['await import', 'require'])(
  'by %s, a subpath whose dependency is missing says which to install',
  async (load) => {
    const attempts = OPTIONAL.map(
      ([subpath, , use]) =>
        `(async () => { const loaded = ${load}('tablemesh/${subpath}'); ${use}; })().catch(({ code, message }) => ({ code, message }))`,
    );
    expect(
      await evaluate(project, `const node = require('tablemesh').createNode(); return Promise.all([${attempts}]);`),
    ).toEqual(
      OPTIONAL.map(([, name]) => ({
        code: 'MISSING_DEPENDENCY',
        message: expect.stringContaining(`npm install ${name}`),
      })),
    );
    const forTypesOnly = ['@fastify/session', '@types/express-session', 'fastify'];
    const thatCallUs = ['@fastify/rate-limit', '@nestjs/throttler', 'next', 'unstorage'];
    expect([...OPTIONAL.map(([, name]) => name), ...forTypesOnly, ...thatCallUs, 'redis'].sort()).toEqual(
      Object.keys(manifest.peerDependencies).sort(),
    );
  },
);

test('the bench command names the package that --redis needs', async () => {
  const args = ['node_modules/tablemesh/dist/cli/main.js', 'bench', '--redis', 'redis://127.0.0.1:1'];
  await expect(run(project, process.execPath, ...args)).rejects.toThrow('Run: npm install redis');
});

test.each([
  ...OPTIONAL,
  ['fastify-rate-limit', '@fastify/rate-limit', 'loaded.rateLimitStore({ node })'],
  ['fastify-session', '@fastify/session', 'new loaded.SessionStore({ node })'],
  ['fastify-session', 'fastify', 'new loaded.SessionStore({ node })'],
  ['nestjs-throttler', '@nestjs/throttler', 'new loaded.ThrottlerStorage({ node })'],
  ['next', 'next', 'loaded.createCacheHandler({ node: () => node })'],
  ['unstorage', 'unstorage', 'loaded.createDriver({ node })'],
])('tablemesh/%s refuses by name a version of %s from before its range', async (subpath, name, use) => {
  const [, oldest] = /^\^(\S+)/.exec(manifest.peerDependencies[name]);
  const parts = oldest.split('.').map(Number);
  const last = parts.findLastIndex((part) => part > 0);
  const version = parts.map((part, at) => (at < last ? part : at === last ? part - 1 : 99)).join('.');
  const folder = join(project, 'node_modules', name);
  mkdirSync(folder, { recursive: true });
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'package.json'), JSON.stringify({ name, version }));
  const attempt = (load) =>
    `(async () => { const loaded = ${load}('tablemesh/${subpath}'); ${use}; })().catch(({ code, message }) => ({ code, message }))`;
  // One after the other: Node 26 refuses to require lru-cache while it is being imported.
  const attempts = ['await import', 'require'].map((load) => `await ${attempt(load)}`);
  const refusal = {
    code: 'MISSING_DEPENDENCY',
    message: expect.stringContaining(`needs ${name} ${oldest} or later, and found ${version}.`),
  };
  expect(await evaluate(project, `const node = require('tablemesh').createNode(); return [${attempts}];`)).toEqual([
    refusal,
    refusal,
  ]);
});

test('where yjs is installed, the main entry does not load it', async () => {
  const loaded = await evaluate(
    ROOT,
    `const hasYjs = () => '__ $YJS$ __' in globalThis;
     (await import('tablemesh')).createNode().table('t').set('k', 1);
     const before = hasYjs();
     await import('yjs');
     return [before, hasYjs()];`,
  );
  expect(loaded).toEqual([false, true]);
});
