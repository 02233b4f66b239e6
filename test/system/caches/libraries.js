import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll } from 'vitest';
import { run } from '../../package/run.js';
import { NPM_FLAGS } from '../stacks/frameworks.js';

/** Installs this folder's manifest for one test file. Gives the folder, and a `require` that loads from it. */
export async function installLibraries() {
  const folder = mkdtempSync(join(tmpdir(), 'tablemesh-caches-'));
  afterAll(() => rmSync(folder, { recursive: true, force: true }));
  for (const name of ['package.json', 'package-lock.json']) cpSync(new URL(name, import.meta.url), join(folder, name));
  await run(folder, 'npm', 'ci', ...NPM_FLAGS);
  return { folder, require: createRequire(join(folder, 'package.json')) };
}
