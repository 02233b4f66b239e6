import { basename } from 'node:path';

/** The longest that a sync takes. */
export const SYNC_MS = 30;

function failure(code) {
  return Object.assign(new Error(code), { code });
}

/** A host's files. It knows what was synced, so that a power cut can lose the rest. */
export class Disk {
  full = false;
  /** Added to each sync. */
  slowMs = 0;
  /** The run that uses it is crashed at this many more changes. */
  crashIn = Infinity;
  #files = new Map();
  /** Removed since the folder was last synced. */
  #removed = new Map();

  /** The files as a later run finds them. After a power cut, what was not synced is torn, zeroed or gone. */
  image(random, powerCut) {
    const image = new Disk();
    const back = powerCut ? [...this.#removed].filter(() => random.chance(0.5)) : [];
    for (const [path, { bytes, synced, named }] of [...back, ...this.#files]) {
      if (powerCut && !named && random.chance(0.5)) continue;
      const kept = powerCut ? bytes.subarray(0, synced + random.below(bytes.length - synced + 1)) : bytes;
      const zeros = Buffer.alloc(powerCut && random.chance(0.3) ? bytes.length - kept.length : 0);
      const all = Buffer.concat([kept, zeros]);
      image.#files.set(path, { bytes: all, synced: powerCut ? all.length : synced, named: named || powerCut });
    }
    return image;
  }

  /** The `FileSystem` that one run is given. */
  mount(run, random) {
    const change = () => {
      if (this.crashIn-- === 0) run.crash();
    };
    const handle = (file) => ({
      size: () => file.bytes.length,
      read: (position, into) => into.subarray(0, file.bytes.subarray(position).copy(into)),
      write: (position, bytes) => {
        const before = file.bytes.subarray(0, position);
        if (this.full || this.crashIn === 0) {
          file.bytes = Buffer.concat([before, bytes.subarray(0, random.below(bytes.length))]);
        }
        change();
        if (this.full) throw failure('ENOSPC');
        file.bytes = Buffer.concat([before, bytes]);
      },
      truncate: (size) => {
        file.bytes = file.bytes.subarray(0, size);
        file.synced = Math.min(file.synced, size);
      },
      sync: (done) => {
        const { length } = file.bytes;
        run.runtime.after(random.below(SYNC_MS) + this.slowMs, () => {
          file.synced = Math.max(file.synced, length);
          done();
        });
      },
      syncNow: () => {
        change();
        file.synced = file.bytes.length;
      },
      close: () => {},
    });
    return {
      open: (path, mode) => {
        if (this.#files.has(path) === (mode === 'create')) throw failure(mode === 'create' ? 'EEXIST' : 'ENOENT');
        if (mode === 'create') this.#files.set(path, { bytes: Buffer.alloc(0), synced: 0, named: false });
        return handle(this.#files.get(path));
      },
      freeBytes: () => Infinity,
      list: (folder) => [...this.#files.keys()].filter((path) => path.startsWith(folder)).map((path) => basename(path)),
      rename: (from, to) => {
        change();
        if (!this.#files.has(from)) throw failure('ENOENT');
        this.#files.set(to, this.#files.get(from));
        this.#files.delete(from);
        this.#removed.clear();
        for (const file of this.#files.values()) file.named = true;
        change();
      },
      remove: (path) => {
        change();
        if (this.#files.has(path)) this.#removed.set(path, this.#files.get(path));
        this.#files.delete(path);
      },
    };
  }
}
