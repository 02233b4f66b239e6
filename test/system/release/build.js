import { existsSync, mkdirSync, mkdtempSync, renameSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { ROOT } from '../../package/manifest.js';
import { run } from '../../package/run.js';

const COMMITS = {
  '0.1.0': '51bb8a018c5f39cb74729ce6b6ca56db15330129',
  '0.2.0': '538817aada296fd94a6f6c417df7b20e514dd48f',
};
const LAST = Object.keys(COMMITS).at(-1);

const folderOf = (version) => join(ROOT, 'node_modules/.cache', `tablemesh-${COMMITS[version]}`);

/** The last release: its sources, its build and its own dependencies. */
export const RELEASE = folderOf(LAST);

/** The first, whose files still open and whose nodes are refused. */
export const FIRST_RELEASE = folderOf('0.1.0');

/** Builds a release from git history, once, and returns its folder. */
export async function buildRelease(version) {
  const folder = folderOf(version);
  if (existsSync(folder)) return folder;
  // Inside node_modules, tsc would take the CommonJS build for ES modules.
  const draft = mkdtempSync(join(tmpdir(), 'tablemesh-release-'));
  await run(ROOT, 'git', 'archive', `--output=${join(draft, 'source.tar')}`, COMMITS[version]).catch((cause) => {
    throw new Error(`The history lacks ${version}. In a shallow clone, run: git fetch --unshallow`, { cause });
  });
  await run(draft, 'tar', '-xf', 'source.tar');
  await run(draft, 'npm', 'ci', '--prefer-offline', '--no-audit', '--no-fund');
  const moved = `${folder}.${process.pid}`;
  mkdirSync(dirname(folder), { recursive: true });
  await run(ROOT, 'mv', draft, moved);
  renameSync(moved, folder);
  return folder;
}

export async function setup() {
  for (const version of Object.keys(COMMITS)) await buildRelease(version);
}
