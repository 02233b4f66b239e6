import { randomUUID } from 'node:crypto';

/** A stream may send values for this long after one of its requests passed the app's checks. */
const LEASE_MS = 3000;
/** It then holds its changes back, in case the renewal is only late, and ends after this long in all. */
const END_MS = 8000;

export interface TailLease {
  readonly id: string;
  state(): 'held' | 'lapsed' | 'over';
  release(): void;
}

/**
 * An app checks a login when a request begins, so a stream would outlast a logout. Each stream therefore has a lease,
 * which the page renews by further requests.
 */
export class TailLeases {
  /** By id. `scope` is what the app's checks may have gone by, which a renewal must repeat. */
  readonly #held = new Map<string, { readonly scope: string; renewedAt: number }>();

  grant(scope: string): TailLease {
    const id = randomUUID();
    const lease = { scope, renewedAt: performance.now() };
    this.#held.set(id, lease);
    return {
      id,
      state() {
        const ageMs = performance.now() - lease.renewedAt;
        return ageMs < LEASE_MS ? 'held' : ageMs < END_MS ? 'lapsed' : 'over';
      },
      release: () => void this.#held.delete(id),
    };
  }

  /** Returns whether there is such a lease here. */
  renew(id: string, scope: string): boolean {
    const lease = this.#held.get(id);
    if (lease?.scope !== scope) return false;
    lease.renewedAt = performance.now();
    return true;
  }
}
