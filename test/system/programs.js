import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'tablemesh');

/** The path of a program of a conda-forge package that .ci/servers installs. */
export function installed(condaPackage, program = condaPackage) {
  const path = join(CACHE, condaPackage, 'bin', program);
  if (!existsSync(path)) throw new Error(`This test needs ${path}. Run .ci/servers, which installs it.`);
  return path;
}
