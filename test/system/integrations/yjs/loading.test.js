import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../../support/nodes.js';

/** Runs a program that prints JSON. Yjs complains on stderr when both of its builds are loaded. */
async function run(type, source, cwd) {
  const flags = ['--no-warnings', `--input-type=${type}`, '--eval', source];
  const { stdout, stderr } = await promisify(execFile)(process.execPath, flags, { cwd });
  expect(stderr).toBe('');
  return JSON.parse(stdout);
}

const IMPORTS = "import { createNode } from 'tablemesh'; import { Documents } from 'tablemesh/documents';";
const REQUIRES = "const { createNode } = require('tablemesh'), { Documents } = require('tablemesh/documents');";
const OPEN = "const carts = new Documents(createNode(), 'carts');";
const USE = `carts.open(1).getMap().set('items', Y.Array.from(['pen']));
  carts.close(1);
  const items = carts.open(1).getMap().get('items');
  console.log(JSON.stringify([carts.open(1) instanceof Y.Doc, items instanceof Y.Array, items]));`;

test.each([
  ['import', 'module', `import * as Y from 'yjs'; ${IMPORTS} ${OPEN} ${USE}`],
  ['import, later', 'module', `${IMPORTS} ${OPEN} const Y = await import('yjs'); ${USE}`],
  ['require', 'commonjs', `const Y = require('yjs'); ${REQUIRES} ${OPEN} ${USE}`],
  ['require, later', 'commonjs', `${REQUIRES} ${OPEN} const Y = require('yjs'); ${USE}`],
  [
    'import in a program that requires the rest, and passes it',
    'commonjs',
    `${REQUIRES} import('yjs').then((Y) => { const carts = new Documents(createNode(), 'carts', { yjs: Y }); ${USE} });`,
  ],
])('documents are of the one yjs that the program loads by %s', async (_, type, source) => {
  expect(await run(type, source)).toEqual([true, true, ['pen']]);
});

test('with no yjs installed the rest of the package works, and Documents says what to install', async () => {
  const folder = scratchFolder();
  const modules = join(folder, 'node_modules');
  mkdirSync(modules);
  for (const name of ['dist', 'package.json']) cpSync(name, join(modules, 'tablemesh', name), { recursive: true });
  for (const name of Object.keys(JSON.parse(readFileSync('package.json', 'utf8')).dependencies)) {
    mkdirSync(dirname(join(modules, name)), { recursive: true });
    symlinkSync(resolve('node_modules', name), join(modules, name), 'junction');
  }
  const attempt = `try { ${OPEN} } catch ({ code, message }) { console.log(JSON.stringify([code, message])); }`;
  const refusal = ['MISSING_DEPENDENCY', expect.stringContaining('npm install yjs')];
  expect(await run('module', `${IMPORTS} ${attempt}`, folder)).toEqual(refusal);
  expect(await run('commonjs', `${REQUIRES} ${attempt}`, folder)).toEqual(refusal);
});

test('tablemesh alone does not load yjs', async () => {
  const source = `import { createNode } from 'tablemesh';
    const isLoaded = () => Object.keys(globalThis).some((name) => name.includes('YJS'));
    createNode().cache('pages');
    const before = isLoaded();
    await import('yjs');
    console.log(JSON.stringify([before, isLoaded()]));`;
  expect(await run('module', source)).toEqual([false, true]);
});
