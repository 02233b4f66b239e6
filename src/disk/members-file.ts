import { join } from 'node:path';
import { codeOf } from '../base/error.js';
import type { KnownMember, StoredMembers } from '../codec/members.js';
import type { FileSystem } from './file-system.js';

const MEMBERS_FILE = 'members';
const STATES: readonly unknown[] = ['online', 'awaited', 'away', 'ended'];

function isWhole(value: unknown): boolean {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

function isMember({ id, hasFolder, name, address, process, state, since }: KnownMember): boolean {
  const hasTexts = [name, address, process].every((text) => typeof text === 'string');
  return hasTexts && isWhole(id) && isWhole(since) && typeof hasFolder === 'boolean' && STATES.includes(state);
}

/** Gives nothing for a folder that has no such file, and throws for one that is damaged. */
export function readMembers(files: FileSystem, folder: string): StoredMembers | undefined {
  let file: ReturnType<FileSystem['open']> | undefined;
  try {
    file = files.open(join(folder, MEMBERS_FILE), 'read');
    const stored: StoredMembers = JSON.parse(file.read(0, Buffer.alloc(file.size())).toString());
    if ([stored.folder, stored.epoch, stored.levelAt ?? 0].every(isWhole) && stored.members.every(isMember))
      return stored;
    throw new Error('It is not a list of members.');
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  } finally {
    file?.close();
  }
}

export function writeMembers(files: FileSystem, folder: string, stored: StoredMembers): void {
  const path = join(folder, MEMBERS_FILE);
  files.remove(`${path}.tmp`);
  const draft = files.open(`${path}.tmp`, 'create');
  try {
    draft.write(0, Buffer.from(`${JSON.stringify(stored)}\n`));
    draft.syncNow();
  } finally {
    draft.close();
  }
  files.rename(`${path}.tmp`, path, folder);
}
