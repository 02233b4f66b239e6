import { execFile } from 'node:child_process';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { expect } from 'vitest';
import { scratchFolder } from './nodes.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** The `ts` code blocks of a page, such as `docs/reference/caching.md`. */
export function blocksOf(page) {
  return Array.from(readFileSync(join(ROOT, page), 'utf8').matchAll(/^```ts\n(.*?)^```/gms), ([, code]) => code);
}

/** The code blocks of a page that begin with a file's name in a comment, as `{ name: code }`. */
export function filesOf(page) {
  const blocks = readFileSync(join(ROOT, page), 'utf8').matchAll(/^```\w+\n((?:\/\/|#) (\S+\.\w+)\n.*?)^```/gms);
  return Object.fromEntries(Array.from(blocks, ([, code, name]) => [name, code]));
}

/** A project that has the package installed, and this repository's other packages in reach. It holds `files`. */
export function linkedProject(files = {}) {
  const folder = scratchFolder();
  const project = join(folder, 'project');
  mkdirSync(join(project, 'node_modules'), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
  symlinkSync(ROOT, join(project, 'node_modules/tablemesh'), 'junction');
  for (const [name, text] of Object.entries(files)) writeFileSync(join(project, name), text);
  return project;
}

/**
 * Compiles each block under strict TypeScript, in a project that has the package installed. Resolves to a function
 * that runs, afresh each time, the first block that includes a text, and gives its exports. `options` go to the compiler.
 */
export async function compileBlocks(blocks, { extension = 'ts', files, ...options } = {}) {
  const project = linkedProject(files);
  // A folder named dist is loaded by Node itself, and not through vitest.
  const compilerOptions = {
    strict: true,
    module: 'nodenext',
    target: 'es2023',
    types: ['node'],
    skipLibCheck: true,
    outDir: 'dist',
    checkJs: true,
    ...options,
  };
  writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
  writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
  for (const [index, code] of blocks.entries()) writeFileSync(join(project, `${index}.${extension}`), code);
  const compiler = join(ROOT, 'node_modules/typescript/bin/tsc');
  const { stdout } = await promisify(execFile)(process.execPath, [compiler, '-p', project]).catch((error) => error);
  expect(stdout).toBe('');
  let runs = 0;
  return (text) => {
    const file = join(project, `dist/${blocks.findIndex((code) => code.includes(text))}.js`);
    return import(`${pathToFileURL(file)}?run=${++runs}`);
  };
}

/** An app declares the fields of its sessions, and an example in JavaScript cannot. */
export const JAVASCRIPT = {
  extension: 'js',
  files: {
    'session.d.ts': `import 'express-session';
      declare module 'express-session' { interface SessionData { user: string; visits: number } }`,
  },
};
