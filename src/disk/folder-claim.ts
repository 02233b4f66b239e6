import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { codeOf } from '../base/error.js';
import { orElse } from '../base/process-identity.js';
import { type FolderLock, holderOf, inUse, lockFolder } from './folder-lock.js';

export interface Heir {
  absorb(folder: string): void;
  /** Whether what was absorbed is now on this node's disk for good. */
  keep(): boolean;
  /** The same, for what must never be used twice. Called only while no other node can take the folder. */
  retire(folder: string): boolean;
}

/** A node's hold on a `dataDir`. */
export interface ClaimedFolder {
  /** Where this node keeps its files. */
  readonly folder: string;
  /** Takes in what other nodes stored there, and removes the folders of those that have stopped. */
  gather(heir: Heir): void;
  /** Where the other nodes of this `dataDir`, running or not, keep their files. */
  others(): string[];
  /** Tells the nodes that share the folder where this one is, and returns where they are. */
  meet(address: string): string[];
  release(): void;
}

const WORKER = /^worker-[0-9a-f]{8}(\.tmp)?$/;
/** Rewritten before a worker's folder is removed, so that a node which is reading them all knows to look again. */
const REMOVALS = 'workers-removed';
/** A live node's files change as they are read. */
const READ_ATTEMPTS = 5;

/** Returns nothing if another node has the folder, or has just removed it. */
function tryLock(folder: string): FolderLock | undefined {
  try {
    return holderOf(folder) ? undefined : lockFolder(folder);
  } catch (error) {
    if (codeOf(error) === 'DATA_DIR_LOCKED' || codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

/**
 * The first node has the `dataDir` itself. Each other that shares it has a folder within, which a later node takes
 * over, or merges into its own and removes.
 */
export class FolderClaim implements ClaimedFolder {
  readonly folder: string;
  readonly #root: string;
  readonly #shared: boolean;
  readonly #lock: FolderLock;
  #gathered = false;

  constructor(root: string, shared: boolean) {
    this.#root = root;
    this.#shared = shared;
    this.folder = root;
    fs.mkdirSync(root, { recursive: true, mode: 0o700 });
    let lock = shared ? tryLock(root) : lockFolder(root);
    for (const workers = this.#workers(); !lock; lock = tryLock(this.folder)) {
      const fresh = join(root, `worker-${randomBytes(4).toString('hex')}`);
      this.folder = workers.shift() ?? fresh;
      if (this.folder === fresh) fs.mkdirSync(fresh, { mode: 0o700 });
    }
    this.#lock = lock;
    const rival = shared ? undefined : this.#workers().map(holderOf).find(Boolean);
    if (!rival) return;
    lock.release();
    throw inUse(root, rival);
  }

  gather(heir: Heir): void {
    const { absorb, keep } = heir;
    const removals = (): string => orElse(() => fs.readFileSync(join(this.#root, REMOVALS), 'latin1'), '');
    for (let before: string | undefined; before !== removals(); ) {
      before = removals();
      let readGatherer = false;
      for (const folder of this.others()) {
        // A node that has gathered holds all that earlier ones left. The links bring what it has written since.
        const hasGathered = holderOf(folder)?.gathered === true;
        if (hasGathered && readGatherer) continue;
        readGatherer = (this.#read(folder, absorb) && hasGathered) || readGatherer;
      }
    }
    if (this.others().length > 0 && !keep()) return;
    this.#gathered = true;
    for (const folder of this.others()) this.#remove(folder, heir);
    for (const draft of this.#workers(true)) orElse(() => fs.rmSync(draft, { recursive: true }), undefined);
  }

  others(): string[] {
    return [this.#root, ...this.#workers()].filter((folder) => folder !== this.folder);
  }

  meet(address: string): string[] {
    if (!this.#shared) return [];
    this.#lock.tell({ address, gathered: this.#gathered });
    return orElse(() => this.others().flatMap((folder) => holderOf(folder)?.address || []), []);
  }

  release(): void {
    this.#lock.release();
  }

  #workers(drafts = false): string[] {
    const names = fs.readdirSync(this.#root).filter((name) => WORKER.test(name) && name.endsWith('.tmp') === drafts);
    return names.map((name) => join(this.#root, name));
  }

  /** Returns false if the folder has gone. */
  #read(folder: string, absorb: (folder: string) => void): boolean {
    for (let attempt = 1; ; attempt++) {
      try {
        this.#lock.touch();
        absorb(folder);
        return true;
      } catch (error) {
        if (!fs.existsSync(folder)) return false;
        if (attempt === READ_ATTEMPTS) throw error;
      }
    }
  }

  /** Unless a node holds it. It is read again under the lock, since one may have done so until now. */
  #remove(folder: string, { absorb, keep, retire }: Heir): void {
    const lock = tryLock(folder);
    if (!lock) return;
    try {
      if (!this.#read(folder, absorb) || !keep() || !retire(folder) || folder === this.#root) return;
      // If this fails, the folder merely stays until the next start.
      orElse(() => {
        fs.writeFileSync(join(this.#root, REMOVALS), randomBytes(8).toString('hex'), { mode: 0o600 });
        fs.renameSync(folder, `${folder}.tmp`);
      }, undefined);
    } finally {
      lock.release();
    }
  }
}
