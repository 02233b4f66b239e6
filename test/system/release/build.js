import { existsSync, mkdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../package/manifest.js';
import { run } from '../../package/run.js';

/** The last release, 0.1.0. */
const COMMIT = '51bb8a018c5f39cb74729ce6b6ca56db15330129';

/** Its sources, its build and its own dependencies. */
export const RELEASE = join(ROOT, 'node_modules/.cache', `tablemesh-${COMMIT}`);

/** Builds the release from git history, once. */
export async function setup() {
  if (existsSync(RELEASE)) return;
  const draft = `${RELEASE}.tmp`;
  rmSync(draft, { recursive: true, force: true });
  mkdirSync(draft, { recursive: true });
  await run(ROOT, 'git', 'archive', `--output=${join(draft, 'source.tar')}`, COMMIT).catch((cause) => {
    throw new Error('The history lacks the last release. In a shallow clone, run: git fetch --unshallow', { cause });
  });
  await run(draft, 'tar', '-xf', 'source.tar');
  await run(draft, 'npm', 'ci', '--prefer-offline', '--no-audit', '--no-fund');
  renameSync(draft, RELEASE);
}
