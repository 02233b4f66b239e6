import { isOnSameHost } from '../base/process-identity.js';
import type { Runtime } from '../base/runtime.js';
import type { Link } from './link.js';

export interface Member {
  readonly name: string;
  /** Where other nodes dial it. Absent for a local store. */
  readonly address: string | undefined;
  readonly status: 'online' | 'offline';
}

/** An offline member is listed for this long, and this many at most. */
export const REMEMBER_MS = 600_000;
const MAX_OFFLINE = 256;

interface Offline {
  readonly address: string;
  readonly run: number;
  readonly status: Link['status'];
  /** By the monotonic clock. */
  readonly since: number;
  readonly saidGoodbye: boolean;
}

/** The other nodes by name: those that have a link, and those that had one lately. */
export class Roster {
  readonly #links: ReadonlyMap<number, Link>;
  readonly #runtime: Runtime;
  /** The longest gone first. */
  readonly #offline = new Map<string, Offline>();
  /** When each new run linked, by the monotonic clock. */
  readonly #startedAt = new WeakMap<Link, number>();
  readonly #hasEnded: (process: string) => boolean;

  constructor(links: ReadonlyMap<number, Link>, runtime: Runtime, hasEnded = (_process: string): boolean => false) {
    this.#hasEnded = hasEnded;
    this.#links = links;
    this.#runtime = runtime;
  }

  /** The link to the node of that name. Of two, the one that was heard from last: the other may be dead. */
  find(name: string): Link | undefined {
    let found: Link | undefined;
    for (const link of this.#links.values()) {
      if (link.name === name && (!found || link.silentMs <= found.silentMs)) found = link;
    }
    return found;
  }

  members(): Member[] {
    const members = new Map<string, Member>();
    for (const { name, address } of this.#links.values()) members.set(name, { name, address, status: 'online' });
    for (const [name, { address }] of this.#unreplaced()) members.set(name, { name, address, status: 'offline' });
    return [...members.values()];
  }

  /** The names of those that went without a goodbye. */
  missing(): string[] {
    return this.#unreplaced()
      .filter(([, { saidGoodbye }]) => !saidGoodbye)
      .map(([name]) => name);
  }

  /** A new run at the address of a member that went without a goodbye takes its place. */
  up(link: Link): Member {
    const { name, address, run } = link;
    if (this.#offline.get(name)?.run !== run) {
      if (!link.hello?.established) this.#startedAt.set(link, this.#runtime.monotonic());
      for (const [gone, member] of this.#offline)
        if (member.address === address && !member.saidGoodbye) this.#offline.delete(gone);
      for (const other of this.#links.values()) other.isReplaced ||= other.address === address && other.run !== run;
    }
    this.#offline.delete(name);
    return { name, address, status: 'online' };
  }

  /** After the link was removed. The name stays online if another node has it. */
  down({ name, address, run, status, goodbye, isReplaced }: Link): Member {
    const heir = this.find(name);
    if (heir) return { name, address: heir.address, status: 'online' };
    if (!isReplaced)
      this.#offline.set(name, {
        address,
        run,
        status,
        since: this.#runtime.monotonic(),
        saidGoodbye: goodbye !== undefined,
      });
    this.forgetOld();
    return { name, address, status: 'offline' };
  }

  /** A process that is known to have died is also replaced by a later one on its host, for as long as that is online. */
  #unreplaced(): [name: string, member: Offline][] {
    const spare = new Set(this.#links.values());
    return [...this.#offline].filter(([, { status: dead, since, saidGoodbye }]) => {
      if (saidGoodbye || !dead || !this.#hasEnded(dead.process)) return true;
      const follows = (link: Link): boolean =>
        (this.#startedAt.get(link) ?? -Infinity) >= since &&
        link.status?.folder === dead.folder &&
        isOnSameHost(link.status.process, dead.process);
      const heir = [...spare].find(follows);
      return !(heir && spare.delete(heir));
    });
  }

  forgetOld(): void {
    for (const [name, { since }] of this.#offline) {
      if (this.#offline.size <= MAX_OFFLINE && this.#runtime.monotonic() - since < REMEMBER_MS) return;
      this.#offline.delete(name);
    }
  }
}
