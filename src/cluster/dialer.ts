import { codeOf } from '../base/error.js';
import { backoffMs, type Cancel, type Runtime } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import type { Link } from './link.js';

/** Addresses that were heard of, beside the `peers` option. Past this, the one that answered longest ago makes room. */
const MAX_LEARNED = 256;
/** One that has not answered for this long is dialled rarely; after the next, no more. */
const RARELY_AFTER_MS = 60_000;
const FORGET_AFTER_MS = 24 * 3_600_000;
const RARELY_MS = 15_000;

/** An address that this node keeps a link to. */
export interface Target {
  readonly address: string;
  /** From the `peers` option, and so never forgotten. */
  seed: boolean;
  /** A peer named it, or it was the address of one. */
  learned: boolean;
  /** It is forgotten as soon as nobody is found to listen there. */
  once: boolean;
  /** The node that was last found there, and the name of the last that had a link. */
  origin: number;
  name: string;
  /** Dials that failed since it last had a link. */
  failures: number;
  error: unknown;
  dialling: boolean;
  heardAt: number;
  cancel: Cancel | undefined;
}

export interface DialerHost {
  readonly origin: number;
  readonly links: ReadonlyMap<number, Link>;
  /** Ends in a call of {@link Dialer.failed}, {@link Dialer.linked} or {@link Dialer.closed}. */
  dial(address: string): void;
}

/** Dials every known address that has no link, again and again, with backoff. */
export class Dialer {
  readonly #host: DialerHost;
  readonly #runtime: Runtime;
  readonly #settings: Settings;
  readonly #targets = new Map<string, Target>();
  /** When the node at each address said goodbye, the longest ago first. It outlasts a target that is forgotten. */
  readonly #goodbyes = new Map<string, number>();
  #stopped = false;

  constructor(host: DialerHost, runtime: Runtime, settings: Settings) {
    this.#host = host;
    this.#runtime = runtime;
    this.#settings = settings;
  }

  /** The addresses that lead neither to a link nor to this node. */
  get unreached(): Target[] {
    return [...this.#targets.values()].filter((target) => !this.#reached(target));
  }

  /** Those of the `peers` option. */
  get seeds(): Target[] {
    return [...this.#targets.values()].filter(({ seed }) => seed);
  }

  /** `origin` is the node said to be there, or 0. */
  add(address: string, { seed = false, origin = 0, delayMs = 0, once = false } = {}): void {
    const isKnown = this.#targets.has(address);
    if (once && isKnown) return;
    const target = this.#target(address);
    target.once = once;
    target.seed ||= seed;
    target.learned ||= origin !== 0;
    if (origin !== 0 && origin !== target.origin && !this.#reached(target)) {
      target.origin = origin;
      target.failures = 0;
      target.cancel?.();
      target.cancel = undefined;
    }
    this.#schedule(target, delayMs);
  }

  find(address: string | undefined): Target | undefined {
    return this.#targets.get(address ?? '');
  }

  /** By the monotonic clock. */
  goodbyeAt(address: string): number {
    return this.#goodbyes.get(address) ?? -Infinity;
  }

  failed(address: string, error: unknown): void {
    const target = this.#targets.get(address);
    if (!target) return;
    target.dialling = false;
    target.error = error;
    target.failures++;
    if (target.once && codeOf(error) !== 'TIMEOUT') this.forget(target);
    else this.#retry(target);
  }

  linked(link: Link): void {
    for (const address of [link.address, link.dialled]) {
      if (!address) continue;
      Object.assign(this.#target(address), {
        learned: true,
        once: false,
        origin: link.origin,
        name: link.name,
        failures: 0,
        error: undefined,
      });
    }
    if (link.dialled) this.#target(link.dialled).dialling = false;
  }

  closed(link: Link): void {
    const dialled = this.find(link.dialled);
    if (!link.up) {
      if (dialled && link.hello) dialled.origin = link.origin;
      if (dialled) this.failed(dialled.address, link.error);
      return;
    }
    for (const target of this.#targets.values()) {
      if (target.origin !== link.origin) continue;
      target.heardAt = this.#runtime.monotonic();
      if (link.goodbye) this.#noteGoodbye(target);
      if (link.goodbye?.returns === false && !target.seed) this.forget(target);
      else this.#retry(target);
    }
  }

  stop(): void {
    this.#stopped = true;
    for (const target of this.#targets.values()) this.forget(target);
  }

  #noteGoodbye({ address, heardAt }: Target): void {
    this.#goodbyes.delete(address);
    this.#goodbyes.set(address, heardAt);
    if (this.#goodbyes.size > MAX_LEARNED) this.#goodbyes.delete(this.#goodbyes.keys().next().value as string);
  }

  #target(address: string): Target {
    const heardAt = this.#runtime.monotonic();
    let target = this.#targets.get(address);
    if (!target) {
      this.#makeRoom();
      target = {
        address,
        seed: false,
        learned: false,
        once: false,
        origin: 0,
        name: '',
        failures: 0,
        error: undefined,
        dialling: false,
        heardAt,
        cancel: undefined,
      };
      this.#targets.set(address, target);
    }
    target.heardAt = heardAt;
    return target;
  }

  #makeRoom(): void {
    if (this.#targets.size < MAX_LEARNED) return;
    const spare = this.unreached.filter(({ seed }) => !seed);
    if (spare.length >= MAX_LEARNED)
      this.forget(spare.reduce((one, other) => (other.heardAt < one.heardAt ? other : one)));
  }

  forget(target: Target): void {
    target.cancel?.();
    this.#targets.delete(target.address);
  }

  #reached({ origin }: Target): boolean {
    return origin === this.#host.origin || this.#host.links.has(origin);
  }

  #retry(target: Target): void {
    const silentMs = target.seed ? 0 : this.#runtime.monotonic() - target.heardAt;
    const { heartbeatMs } = this.#settings;
    const mostMs = silentMs > RARELY_AFTER_MS ? RARELY_MS : Math.min(2000, 2 * heartbeatMs);
    if (silentMs > FORGET_AFTER_MS && !this.#reached(target)) this.forget(target);
    else this.#schedule(target, backoffMs(this.#runtime, target.failures, Math.min(50, heartbeatMs), mostMs));
  }

  #schedule(target: Target, delayMs: number): void {
    if (this.#stopped || target.dialling || target.cancel || this.#reached(target)) return;
    if (delayMs === 0) {
      target.dialling = true;
      this.#host.dial(target.address);
      return;
    }
    target.cancel = this.#runtime.after(delayMs, () => {
      target.cancel = undefined;
      this.#schedule(target, 0);
    });
  }
}
