import { AwakeClock } from '../../base/awake-clock.js';
import { beatOf, type GroupHost, LAPSE } from '../host.js';

/** When a leader last heard from each client. A new leader, of a recovered group too, starts every lease's time anew. */
export class ClientLeases {
  readonly #clock: AwakeClock;
  readonly #heard = new Map<string, { readonly at: number; readonly leaseMs: number }>();

  constructor({ runtime, settings }: GroupHost) {
    this.#clock = new AwakeClock(runtime, beatOf(settings));
  }

  tick(): void {
    this.#clock.tick();
    for (const [client, { leaseMs }] of this.#heard) if (this.hasLapsed(client, leaseMs)) this.#heard.delete(client);
  }

  renew(client: string, leaseMs: number): void {
    this.#heard.set(client, { at: this.#clock.now(), leaseMs });
  }

  holds(client: string, leaseMs: number): boolean {
    return this.#silentMs(client) < leaseMs;
  }

  /** Its locks may be given to others. */
  hasLapsed(client: string, leaseMs: number): boolean {
    return this.#silentMs(client) >= LAPSE * leaseMs;
  }

  #silentMs(client: string): number {
    return this.#clock.now() - (this.#heard.get(client)?.at ?? 0);
  }
}
