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

/** The other nodes by name: those that have a link, and those that had one lately. */
export class Roster {
  readonly #links: ReadonlyMap<number, Link>;
  readonly #runtime: Runtime;
  /** The longest gone first. */
  readonly #offline = new Map<string, { address: string; run: number; since: number; saidGoodbye: boolean }>();

  constructor(links: ReadonlyMap<number, Link>, runtime: Runtime) {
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
    for (const [name, { address }] of this.#offline) members.set(name, { name, address, status: 'offline' });
    return [...members.values()];
  }

  /** The names of those that went without a goodbye. */
  missing(): string[] {
    return [...this.#offline].filter(([, { saidGoodbye }]) => !saidGoodbye).map(([name]) => name);
  }

  /** A new run at the address of a member that went without a goodbye takes its place. */
  up(link: Link): Member {
    const { name, address, run } = link;
    if (this.#offline.get(name)?.run !== run) {
      for (const [gone, member] of this.#offline)
        if (member.address === address && !member.saidGoodbye) this.#offline.delete(gone);
      for (const other of this.#links.values()) other.isReplaced ||= other.address === address && other.run !== run;
    }
    this.#offline.delete(name);
    return { name, address, status: 'online' };
  }

  /** After the link was removed. The name stays online if another node has it. */
  down({ name, address, run, goodbye, isReplaced }: Link): Member {
    const heir = this.find(name);
    if (heir) return { name, address: heir.address, status: 'online' };
    if (!isReplaced)
      this.#offline.set(name, { address, run, since: this.#runtime.monotonic(), saidGoodbye: goodbye !== undefined });
    this.forgetOld();
    return { name, address, status: 'offline' };
  }

  forgetOld(): void {
    for (const [name, { since }] of this.#offline) {
      if (this.#offline.size <= MAX_OFFLINE && this.#runtime.monotonic() - since < REMEMBER_MS) return;
      this.#offline.delete(name);
    }
  }
}
