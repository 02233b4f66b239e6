import { messageOf } from '../base/error.js';
import type { Log } from '../base/log.js';
import { KnownMembers, type KnownMembersHost } from '../cluster/known-members.js';
import type { StoredMembers } from '../codec/members.js';
import type { FileSystem } from '../disk/file-system.js';
import { readMembers, writeMembers } from '../disk/members-file.js';

interface Host extends Omit<KnownMembersHost, 'changed'> {
  readonly log: Log;
  readonly files: FileSystem;
}

/** Keeps the members that a node knows in its folder, if it has one. */
export class MemberKeeping {
  readonly known: KnownMembers;
  readonly #host: Host;
  #folder: { readonly path: string; isWritable(): boolean } | undefined;
  /** What the file holds, as JSON. */
  #saved = '';
  #isDue = false;

  constructor(host: Host) {
    this.#host = host;
    this.known = new KnownMembers({ ...host, changed: () => this.#saveSoon() });
  }

  open(path: string, isWritable: () => boolean): void {
    this.#folder = { path, isWritable };
    this.known.load(this.#read(path));
    this.#saveSoon();
  }

  /** The node has taken in the rows of that folder. */
  absorb(path: string): void {
    const stored = this.#read(path);
    if (stored) this.known.absorb(stored);
  }

  /** Returns whether the folder is up to date. If not, each heartbeat tries again. */
  save(): boolean {
    const folder = this.#folder;
    if (!folder || !this.#isDue) return true;
    if (!folder.isWritable()) return false;
    const { stored } = this.known;
    const json = JSON.stringify(stored);
    try {
      if (json !== this.#saved) writeMembers(this.#host.files, folder.path, stored);
    } catch (error) {
      this.#host.log.warn('Could not write the list of members', { folder: folder.path, reason: messageOf(error) });
      return false;
    }
    this.#saved = json;
    this.#isDue = false;
    return true;
  }

  beat(): void {
    this.known.beat();
    this.save();
  }

  stop(): void {
    this.save();
    this.#folder = undefined;
  }

  #saveSoon(): void {
    if (this.#isDue || !this.#folder) return;
    this.#isDue = true;
    this.#host.runtime.defer(() => this.save());
  }

  #read(folder: string): StoredMembers | undefined {
    try {
      return readMembers(this.#host.files, folder);
    } catch (error) {
      this.#host.log.warn('The list of members is damaged. Not waiting for any', { folder, reason: messageOf(error) });
      return undefined;
    }
  }
}
