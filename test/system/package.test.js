import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { manifest, ROOT } from '../package/manifest.js';
import { runReadmeExample } from '../package/readme-example.js';
import { run } from '../package/run.js';
import { scratchFolder } from '../support/nodes.js';

// Real installs, for which npm fetches the dependencies from its registry.

const NPM_FLAGS = ['--prefer-offline', '--no-audit', '--no-fund'];

/** The working tree as a fresh clone has it: no dist, and no node_modules. */
async function copySource(folder) {
  const files = await run(ROOT, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard');
  for (const file of files.split('\0'))
    if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(folder, file));
}

async function asTarball(source) {
  symlinkSync(join(ROOT, 'node_modules'), join(source, 'node_modules'));
  await run(source, 'npm', 'pack');
  return join(source, `${manifest.name}-${manifest.version}.tgz`);
}

async function asGitUrl(source) {
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@localhost', '-c', 'commit.gpgsign=false'];
  await run(source, 'git', 'init');
  await run(source, 'git', 'add', '--all');
  await run(source, 'git', ...identity, 'commit', '--message', 'The working tree');
  return `git+${pathToFileURL(source)}`;
}

/** The names of the packages that `names` need, themselves included, by a project's lock file. */
function neededBy(names, packages) {
  const needed = new Set(names);
  for (const name of needed) {
    for (const [path, { dependencies = {} }] of Object.entries(packages))
      if (path.endsWith(`node_modules/${name}`)) for (const next of Object.keys(dependencies)) needed.add(next);
  }
  return needed;
}

test.each([
  ['npm pack', asTarball],
  ['a git URL', asGitUrl],
])(
  'installed from %s, it brings only its dependencies, and its first example and its command run',
  async (_, publish) => {
    const folder = scratchFolder();
    const [source, project] = ['source', 'project'].map((name) => join(folder, name));
    await copySource(source);
    mkdirSync(project);
    writeFileSync(join(project, 'package.json'), '{}');
    await run(project, 'npm', 'install', ...NPM_FLAGS, await publish(source));

    const { packages } = JSON.parse(readFileSync(join(project, 'package-lock.json'), 'utf8'));
    const installed = Object.keys(packages)
      .filter(Boolean)
      .map((path) => path.split('node_modules/').at(-1));
    expect(new Set(installed)).toEqual(neededBy(Object.keys(manifest.dependencies), packages).add('tablemesh'));
    await runReadmeExample(project);
    expect(await run(project, join(project, 'node_modules/.bin/tablemesh'), '--version')).toContain(manifest.version);
  },
  600_000,
);
