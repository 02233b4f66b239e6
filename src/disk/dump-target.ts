import { readdirSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, resolve } from 'node:path';
import { isDataFile } from './data-files.js';
import { fileError } from './file-system.js';

/** The file that a dump to `path` is renamed to. A rename would replace a link, a pipe or a device, not write to it. */
export function targetOf(path: string): string {
  try {
    const found = statSync(path, { throwIfNoEntry: false });
    if (found && !found.isFile())
      throw new Error(`it is ${found.isDirectory() ? 'a folder' : 'a pipe or a device'}. Name a file`);
    const target = found ? realpathSync(path) : resolve(path);
    if (isDataFile(basename(target), () => readdirSync(dirname(target))))
      throw new Error('it would be taken for a file of the dataDir that it is in. Choose another name');
    return target;
  } catch (error) {
    throw fileError(`write ${path}`, error);
  }
}
