import { cpSync, existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { manifest, ROOT } from './manifest.js';
import { run } from './run.js';

/** Packs the package as it was last built, in `folder`. Gives the tarball's path and the files in it. */
export async function pack(folder) {
  const source = join(folder, 'source');
  // A copy without scripts: packing would run the build, and remove dist under the other tests.
  for (const name of [...manifest.files, 'README.md', 'LICENSE'])
    if (existsSync(join(ROOT, name))) cpSync(join(ROOT, name), join(source, name), { recursive: true });
  writeFileSync(join(source, 'package.json'), JSON.stringify({ ...manifest, scripts: {} }));
  const [{ filename, files }] = JSON.parse(await run(source, 'npm', 'pack', '--json', '--offline'));
  return { tarball: join(source, filename), files: files.map(({ path }) => path) };
}
