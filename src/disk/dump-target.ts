import { realpathSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { fileError } from './file-system.js';

/** The file that a dump to `path` is renamed to. A rename would replace a link, a pipe or a device, not write to it. */
export function targetOf(path: string): string {
  try {
    const found = statSync(path, { throwIfNoEntry: false });
    if (!found) return resolve(path);
    if (found.isFile()) return realpathSync(path);
    throw new Error(`it is ${found.isDirectory() ? 'a folder' : 'a pipe or a device'}. Name a file`);
  } catch (error) {
    throw fileError(`write ${path}`, error);
  }
}
