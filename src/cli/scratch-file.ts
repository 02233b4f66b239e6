import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { realRuntime } from '../base/real-runtime.js';
import { type File, fileError, realFileSystem } from '../disk/file-system.js';

function trying<Result>(work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    throw fileError(`use a temporary file in ${tmpdir()}, which TMPDIR sets`, error);
  }
}

/** A temporary file that has no name, so that nothing of it outlasts the process. It is made at its first use. */
export class ScratchFile {
  #file: File | undefined;
  #size = 0;

  get file(): File {
    this.#file ??= trying(() => {
      const path = join(tmpdir(), `tablemesh-${realRuntime.randomId().toString(36)}.tmp`);
      realFileSystem.open(path, 'create').close();
      try {
        return realFileSystem.open(path, 'update');
      } finally {
        realFileSystem.remove(path);
      }
    });
    return this.#file;
  }

  append(bytes: Buffer): void {
    trying(() => this.file.write(this.#size, bytes));
    this.#size += bytes.length;
  }

  /** Returns the position for {@link get}. */
  put(bytes: Buffer): number {
    const position = this.#size;
    const length = Buffer.alloc(4);
    length.writeUInt32LE(bytes.length);
    this.append(Buffer.concat([length, bytes]));
    return position;
  }

  get(position: number): Buffer {
    return trying(() => {
      const length = this.file.read(position, Buffer.alloc(4)).readUInt32LE();
      return this.file.read(position + 4, Buffer.allocUnsafe(length));
    });
  }
}
