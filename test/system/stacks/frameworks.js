import { createHash } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ROOT } from '../../package/manifest.js';
import { run } from '../../package/run.js';

const HERE = join(ROOT, 'test/system/stacks');
export const NPM_FLAGS = ['--prefer-offline', '--no-audit', '--no-fund', '--ignore-scripts'];

/** Installs the manifest of this folder, or of one in it, once for each version of its lock file. Gives where it is. */
export async function installFrameworks(manifest = '.') {
  const lock = createHash('sha256').update(readFileSync(join(HERE, manifest, 'package-lock.json')));
  const installed = join(ROOT, 'node_modules/.cache', `stacks-${lock.digest('hex').slice(0, 16)}`);
  if (existsSync(installed)) return installed;
  mkdirSync(dirname(installed), { recursive: true });
  const draft = mkdtempSync(`${installed}.tmp`);
  try {
    for (const name of ['package.json', 'package-lock.json']) cpSync(join(HERE, manifest, name), join(draft, name));
    await run(draft, 'npm', 'ci', ...NPM_FLAGS);
    renameSync(draft, installed);
  } catch (error) {
    // Another test file may have finished first.
    if (!existsSync(installed)) throw error;
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return installed;
}
