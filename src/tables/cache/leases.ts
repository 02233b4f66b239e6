import { malformed } from '../../base/error.js';
import { DURATION } from '../../base/options.js';
import type { Key } from '../../codec/entry.js';

/** A node's request to load one key of a cache. */
export interface LoadRequest {
  cache: string;
  key: Key;
  /** Names this attempt among those of its node. */
  id: number;
  /** How long the others wait for the claimant's load. */
  waitMs: number;
  staleMs: number;
  /** The stamp of the last write to the key that the claimant holds. A load from before it is no use to it. */
  since: number;
  /** The claimant may have seen writes up to this stamp, and let them go. */
  forgotten: number;
}

/** What a load gave, as it travels: the record of its entry, or none if the loader found nothing. */
export interface Result {
  record?: Uint8Array;
  cached: boolean;
}

/** With no result, the claimant is to load. */
export interface Verdict {
  result?: Result;
}

/** Whether the load of `holder` will do for `claim`. It will not if it began before a write that the claimant has seen. */
export function serves(holder: LoadRequest, claim: LoadRequest): boolean {
  return claim.since <= Math.max(holder.since, holder.forgotten);
}

interface Claimant {
  readonly from: string;
  readonly claim: LoadRequest;
  answer(verdict: Verdict): void;
}

/** One key that is being loaded: by the first claimant, while the rest wait. */
interface Lease {
  readonly name: string;
  claimants: Claimant[];
  timer?: NodeJS.Timeout;
}

/** Who loads each of the keys that fall to this node, and who waits for that. */
export class Leases {
  readonly #leases = new Map<string, Lease>();

  /** Resolves when it is the claimant's turn, or another has loaded the key. */
  claim(from: string, claim: LoadRequest): Promise<Verdict> {
    if (!DURATION.accepts(claim.waitMs)) throw malformed('a claim has no time limit');
    return new Promise((answer) => {
      const name = JSON.stringify([claim.cache, claim.key]);
      const lease = this.#leases.get(name) ?? { name, claimants: [] };
      const holder = lease.claimants[0]?.claim;
      if (holder && serves(holder, claim)) {
        lease.claimants.push({ from, claim, answer });
        return;
      }
      // If a load is under way, it began before a write that this claimant has seen. Its waiters wait for the new one.
      lease.claimants[0] = { from, claim, answer };
      this.#lend(lease);
    });
  }

  /** Hands the holder's result to those who wait, or with none gives the next of them its turn. */
  release(
    sender: string,
    { cache, key, id }: Pick<LoadRequest, 'cache' | 'key' | 'id'>,
    result: Result | undefined,
  ): void {
    const lease = this.#leases.get(JSON.stringify([cache, key]));
    if (!lease) return;
    const isSender = ({ from, claim }: Claimant): boolean => from === sender && claim.id === id;
    if (result && isSender(lease.claimants[0])) {
      for (const claimant of lease.claimants.splice(1)) claimant.answer({ result });
    }
    this.#remove(lease, isSender);
  }

  /** Ends every claim of a node. */
  withdraw(node: string): void {
    for (const lease of this.#leases.values()) this.#remove(lease, ({ from }) => from === node);
  }

  close(): void {
    for (const { timer } of this.#leases.values()) clearTimeout(timer);
    this.#leases.clear();
  }

  #lend(lease: Lease): void {
    const [holder] = lease.claimants;
    clearTimeout(lease.timer);
    if (!holder) {
      this.#leases.delete(lease.name);
      return;
    }
    this.#leases.set(lease.name, lease);
    lease.timer = setTimeout(() => this.#remove(lease, (claimant) => claimant === holder), holder.claim.waitMs).unref();
    holder.answer({});
  }

  #remove(lease: Lease, gone: (claimant: Claimant) => boolean): void {
    const passesOn = gone(lease.claimants[0]);
    for (const claimant of lease.claimants.filter(gone)) claimant.answer({});
    lease.claimants = lease.claimants.filter((claimant) => !gone(claimant));
    if (passesOn) this.#lend(lease);
  }
}
