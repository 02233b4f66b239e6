import type { TablemeshError } from '../../base/error.js';
import type { Cancel } from '../../base/runtime.js';
import type { Authority } from '../../consensus/host.js';
import type { Lease } from '../../consensus/lease.js';
import { ARBITER, type Coordinator, type Lock, type Permits } from '../coordinator.js';
import type { AtomicHost } from './host.js';

/** The lock in a coordinator that says which side of a split may answer. */
export class CoordinatorLock implements Authority {
  readonly permits: Permits;
  readonly #host: AtomicHost;
  #held: { readonly lock: Lock; readonly lease: Lease } | undefined;
  #everyMs: number | undefined;
  #isBusy = false;
  #cancelTry: Cancel | undefined;

  constructor(host: AtomicHost, coordinator: Coordinator) {
    this.#host = host;
    this.permits = coordinator.permits(host, () => {
      host.group.changed();
      host.runtime.defer(() => host.waits.recheck());
    });
  }

  get isFit(): boolean {
    return this.permits.lease?.held === true;
  }

  get isHeld(): boolean {
    return this.#held?.lease.held === true;
  }

  /** Why this node cannot use the coordinator, if that is known. */
  get refusal(): TablemeshError | undefined {
    return this.isFit && (this.isHeld || this.#everyMs === undefined) ? undefined : this.permits.refusal;
  }

  want(everyMs: number | undefined): void {
    if (everyMs !== this.#everyMs) this.#stopWaiting();
    this.#everyMs = everyMs;
    void this.#pursue();
  }

  async close(): Promise<void> {
    this.#everyMs = undefined;
    this.#stopWaiting();
    await this.#release();
    await this.permits.close();
  }

  #stopWaiting(): void {
    this.#cancelTry?.();
    this.#cancelTry = undefined;
  }

  async #release(): Promise<void> {
    const held = this.#held;
    this.#held = undefined;
    await held?.lock.release();
  }

  async #pursue(): Promise<void> {
    const { lease } = this.permits;
    const mustRelease = this.#held !== undefined && (this.#everyMs === undefined || !this.isHeld);
    const mayTry = !this.#held && this.#everyMs !== undefined && !this.#cancelTry && lease?.held;
    if (this.#isBusy || !(mustRelease || mayTry)) return;
    this.#isBusy = true;
    if (mustRelease) await this.#release();
    const lock = mayTry ? await this.permits.lock(`${ARBITER}/0`) : undefined;
    if (lock && lease) {
      this.#held = { lock, lease };
      this.#host.group.changed();
    } else if (mayTry) {
      this.#cancelTry = this.#host.runtime.after(this.#everyMs ?? 1, () => {
        this.#cancelTry = undefined;
        void this.#pursue();
      });
    }
    this.#isBusy = false;
    void this.#pursue();
  }
}
