import { messageOf } from '../base/error.js';
import type { Log } from '../base/log.js';
import { KnownMembers, type KnownMembersHost } from '../cluster/known-members.js';
import { isPlausible } from '../cluster/time-vote.js';
import type { StoredMembers } from '../codec/members.js';
import type { FileSystem } from '../disk/file-system.js';
import { readMembers, writeMembers } from '../disk/members-file.js';
import type { Clock } from '../replica/clock.js';

interface Host extends Omit<KnownMembersHost, 'changed'> {
  readonly log: Log;
  readonly files: FileSystem;
  readonly clock: Clock;
  hasPeers(): boolean;
}

/** A smaller move of the stamps is not worth a write. */
const LEVEL_SLACK_MS = 100;

/** Keeps the members that a node knows in its folder, if it has one, and how far their stamps are ahead. */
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
    const stored = this.#read(path);
    this.known.load(stored);
    this.#host.clock.levelAt = stored?.levelAt ?? 0;
    this.#saveSoon();
  }

  /** The node has taken in the rows of that folder. */
  absorb(path: string): void {
    const stored = this.#read(path);
    const { clock } = this.#host;
    if (stored) this.known.absorb(stored);
    clock.levelAt = Math.max(clock.levelAt, stored?.levelAt ?? 0);
  }

  /** Returns whether the folder is up to date. If not, each heartbeat tries again. */
  save(): boolean {
    const folder = this.#folder;
    if (folder) this.#noteLevel();
    if (!folder || !this.#isDue) return true;
    if (!folder.isWritable()) return false;
    const stored = { ...this.known.stored, levelAt: this.#host.clock.levelAt || undefined };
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

  /** Only by a time that peers agree on. To a clock that is behind, any stamp is of the future. */
  #noteLevel(): void {
    const { clock, runtime, hasPeers } = this.#host;
    const now = runtime.now();
    const levelAt = clock.levelFrom(now);
    if (!hasPeers() || !isPlausible(now) || Math.abs(levelAt - clock.levelAt) <= LEVEL_SLACK_MS) return;
    clock.levelAt = levelAt;
    this.#isDue = true;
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
