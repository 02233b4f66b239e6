import * as fs from 'node:fs';
import { codeOf, messageOf, TablemeshError } from '../base/error.js';

/** An open file. Calls block, since they only reach the page cache, except the `sync` that takes a callback. */
export interface File {
  size(): number;
  /** Fills `bytes`, and returns the part that it filled: less at the end of the file. */
  read(position: number, bytes: Buffer): Buffer;
  write(position: number, bytes: Buffer): void;
  truncate(size: number): void;
  sync(done: (error?: unknown) => void): void;
  syncNow(): void;
  /** Takes effect once no `sync` is under way. */
  close(): void;
}

/** Passed in, so that the simulator can lose what was not synced. */
export interface FileSystem {
  /** `create` fails if the file exists, and makes one that only its owner can read. */
  open(path: string, mode: 'read' | 'update' | 'create'): File;
  list(folder: string): string[];
  /** Lasting once it returns. */
  rename(from: string, to: string, folder: string): void;
  /** Does nothing if there is no such file. */
  remove(path: string): void;
  /** `Infinity` if there is no telling. */
  freeBytes(folder: string): number;
}

const ADVICE: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such file or folder. Check the path',
  ENOTDIR: 'a part of the path is not a folder. Check the path',
  EISDIR: 'it is a folder. Name a file',
  EEXIST: 'a file is in the way. Move it, or choose another path',
  EACCES: 'permission denied. Check its owner and mode',
  EROFS: 'the file system is read-only. Choose another path',
  ENOSPC: 'the disk is full. Free some space',
  EDQUOT: 'the disk quota is used up. Free some space',
};

/** What mounts answer that cannot sync a folder, and have no need to. */
const NO_FOLDER_SYNC = ['EINVAL', 'ENOTSUP', 'ENOSYS', 'EBADF'];

export function isFull(error: unknown): boolean {
  return codeOf(error) === 'ENOSPC' || codeOf(error) === 'EDQUOT';
}

/** `doing` completes "Cannot …". Errors of our own pass through. */
export function fileError(doing: string, cause: unknown): TablemeshError {
  if (cause instanceof TablemeshError) return cause;
  return new TablemeshError('FILE_ERROR', `Cannot ${doing}: ${ADVICE[codeOf(cause) ?? ''] ?? messageOf(cause)}.`, {
    cause,
  });
}

class RealFile implements File {
  readonly #descriptor: number;
  #syncs = 0;
  #closed = false;

  constructor(descriptor: number) {
    this.#descriptor = descriptor;
  }

  size(): number {
    return fs.fstatSync(this.#descriptor).size;
  }

  read(position: number, bytes: Buffer): Buffer {
    const { length } = bytes;
    let filled = 0;
    for (let count = -1; filled < length && count !== 0; filled += count) {
      count = fs.readSync(this.#descriptor, bytes, filled, length - filled, position + filled);
    }
    return bytes.subarray(0, filled);
  }

  write(position: number, bytes: Buffer): void {
    for (let done = 0; done < bytes.length; )
      done += fs.writeSync(this.#descriptor, bytes, done, bytes.length - done, position + done);
  }

  truncate(size: number): void {
    fs.ftruncateSync(this.#descriptor, size);
  }

  sync(done: (error?: unknown) => void): void {
    this.#syncs++;
    fs.fdatasync(this.#descriptor, (error) => {
      if (--this.#syncs === 0 && this.#closed) this.#release();
      done(error ?? undefined);
    });
  }

  syncNow(): void {
    fs.fdatasyncSync(this.#descriptor);
  }

  close(): void {
    if (!this.#closed && this.#syncs === 0) this.#release();
    this.#closed = true;
  }

  // Not blocking: the last close of a removed file frees its blocks, which takes long for a large one.
  #release(): void {
    fs.close(this.#descriptor, () => {});
  }
}

// Not blocking, so that opening a named pipe fails and does not hang.
const FLAGS = { read: fs.constants.O_RDONLY | (fs.constants.O_NONBLOCK ?? 0), update: 'r+', create: 'wx' };

/** Holding a file open while its name goes leaves the freeing of its blocks to the close, off the event loop. */
function unlinking(path: string, run: () => void): void {
  let held: File | undefined;
  try {
    if (process.platform !== 'win32') held = realFileSystem.open(path, 'read');
  } catch {
    // There is nothing to free, or `run` will say what is wrong.
  }
  try {
    run();
  } finally {
    held?.close();
  }
}

export const realFileSystem: FileSystem = {
  open: (path, mode) => new RealFile(fs.openSync(path, FLAGS[mode], 0o600)),
  list: (folder) => fs.readdirSync(folder),
  remove: (path) => unlinking(path, () => fs.rmSync(path, { force: true })),
  freeBytes(folder) {
    try {
      const { bavail, bsize, blocks } = fs.statfsSync(folder);
      return blocks > 0 ? bavail * bsize : Infinity;
    } catch {
      return Infinity;
    }
  },
  rename(from, to, folder) {
    unlinking(to, () => fs.renameSync(from, to));
    if (process.platform === 'win32') return; // which cannot open a folder
    const descriptor = fs.openSync(folder, 'r');
    try {
      fs.fsyncSync(descriptor);
    } catch (error) {
      if (!NO_FOLDER_SYNC.includes(codeOf(error) ?? '')) throw error;
    } finally {
      fs.closeSync(descriptor);
    }
  },
};
