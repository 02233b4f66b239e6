import { cpSync, mkdirSync, mkdtempSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { run } from '../../package/run.js';
import { pack } from '../../package/tarball.js';
import { installFrameworks, NPM_FLAGS } from './frameworks.js';

/** A time limit for `createProject()`, whose first call downloads the frameworks. */
export const INSTALL_MS = 600_000;

/**
 * A user's project, outside the repository: the frameworks of this folder's manifest, and the packed package as npm
 * installs it, with `files`. Its `.js` files are CommonJS. Make one for a test file:
 *
 *     beforeAll(async () => {
 *       project = await createProject();
 *       return project.remove;
 *     }, INSTALL_MS);
 */
export async function createProject(files = {}, manifest = undefined) {
  const scratch = realpathSync(mkdtempSync(join(tmpdir(), 'tablemesh-stack-')));
  const folder = join(scratch, 'project');
  const project = {
    folder,
    /** The path of a framework's command. */
    bin: (name) => join(folder, 'node_modules/.bin', name),
    /** Writes files, given as `{ path: text }`. */
    write(files) {
      for (const [path, text] of Object.entries(files)) {
        mkdirSync(dirname(join(folder, path)), { recursive: true });
        writeFileSync(join(folder, path), text);
      }
    },
    remove: () => rmSync(scratch, { recursive: true, force: true }),
  };
  try {
    const [frameworks, { tarball }] = await Promise.all([installFrameworks(manifest), pack(scratch)]);
    const { dependencies } = JSON.parse(readFileSync(join(frameworks, 'package.json'), 'utf8'));
    project.write({ ...files, 'package.json': JSON.stringify({ private: true, dependencies }) });
    cpSync(join(frameworks, 'package-lock.json'), join(folder, 'package-lock.json'));
    await linkModules(frameworks, folder);
    await run(folder, 'npm', 'install', ...NPM_FLAGS, tarball);
  } catch (error) {
    project.remove();
    throw error;
  }
  return project;
}

/** Hard links where the file system allows: a copy is slow, and Next.js follows no symbolic link out of a project. */
async function linkModules(from, to) {
  const modules = join(from, 'node_modules');
  await run(to, 'cp', '-al', modules, '.').catch(() => run(to, 'cp', '-a', '--remove-destination', modules, '.'));
  // npm rewrites this file in place.
  rmSync(join(to, 'node_modules/.package-lock.json'));
}
