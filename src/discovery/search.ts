import { messageOf } from '../base/error.js';
import { backoffMs, type Cancel, type Runtime } from '../base/runtime.js';
import { guardedController } from '../base/signals.js';
import { parseAddress } from '../cluster/address.js';
import type { Discovery, DiscoveryContext, Doubt } from './discovery.js';

const INTERVAL_MS = 5000;
/** Nodes tend to start together, so the first polls and retries come soon, and then further apart. */
const FIRST_DELAY_MS = 250;
const MOST_BACKOFF_MS = 10_000;
const LEAVE_MS = 2000;
/** Of one answer. Any one live member leads to the rest. */
const MAX_ADDRESSES = 256;
/** An answer that is not repeated counts as current for this long, or for two intervals. */
const CURRENT_MS = 60_000;
/** A registry takes a moment to list a new node. Below the default `joinTimeoutMs`, so that none is `ok` in between. */
const DOUBT_MS = 3000;
/** A doubt that is young may only be a slow registry, so it is asked this often. */
const RECHECK_MS = 1000;
const YOUNG_DOUBT_MS = 30_000;

export type Searcher = Omit<DiscoveryContext, 'signal' | 'found' | 'doubt'>;

/** Runs one strategy for one node: polls it, retries it, and checks what it says. */
export class Search {
  /** Why it is failing. Absent while it works. */
  problem: string | undefined;
  /** It has named everyone that there is to wait for. */
  complete = false;
  hasAnswered = false;
  readonly #strategy: Discovery;
  readonly #node: Searcher;
  readonly #runtime: Runtime;
  readonly #found: (addresses: readonly string[]) => void;
  #call = new AbortController();
  #running: Promise<void> | undefined;
  #cancel: Cancel | undefined;
  #latest: { readonly addresses: readonly string[]; readonly at: number } = { addresses: [], at: 0 };
  #doubt: Doubt | undefined;
  /** Since when it has not found this node, which at first it has yet to do. Infinity while it does. */
  #lostAt: number;
  #polls = 0;
  #failures = 0;
  #stopped: Promise<void> | undefined;

  constructor(strategy: Discovery, node: Searcher, runtime: Runtime, found: (addresses: readonly string[]) => void) {
    this.#strategy = strategy;
    this.#node = node;
    this.#runtime = runtime;
    this.#found = found;
    this.#lostAt = runtime.monotonic();
    this.#after(0);
  }

  /** The strategy's doubt, once that has lasted. Its reason is a whole problem. */
  get doubt(): Doubt | undefined {
    if (!this.#doubt || this.#runtime.monotonic() - this.#lostAt < DOUBT_MS) return undefined;
    return { ...this.#doubt, reason: `${this.#strategy.name} would not find other nodes. ${this.#doubt.reason}` };
  }

  /** Whether its current answer has that address, and came after the node there had had time to withdraw. */
  names(address: string, goodbyeAt: number): boolean {
    if (this.#latest.at < goodbyeAt + LEAVE_MS) return false;
    const currentMs = Math.max(CURRENT_MS, 2 * (this.#strategy.intervalMs ?? 0));
    return this.#runtime.monotonic() - this.#latest.at < currentMs && this.#latest.addresses.includes(address);
  }

  /** Never rejects, and takes no longer than {@link LEAVE_MS}. */
  stop(): Promise<void> {
    this.#stopped ??= new Promise((resolve) => {
      const leaving = guardedController(this.#node.log);
      const end = (): void => {
        clearTimeout(timer);
        leaving.abort();
        resolve();
      };
      const timer = setTimeout(end, LEAVE_MS);
      this.#cancel?.();
      this.#call.abort();
      this.#leave(leaving.signal).then(end);
    });
    return this.#stopped;
  }

  async #leave(signal: AbortSignal): Promise<void> {
    if (!this.#running) return;
    // A search that is still registering would undo the leave. One that ignores its signal must not prevent it.
    await new Promise<void>((resolve) => {
      const cancel = this.#runtime.after(LEAVE_MS / 2, resolve);
      this.#running?.then(cancel).then(resolve);
    });
    try {
      await this.#strategy.leave?.({ ...this.#node, signal, found: () => {} });
    } catch (error) {
      this.#node.log.warn('Could not withdraw from discovery', { strategy: this.#strategy.name, reason: say(error) });
    }
  }

  #after(delayMs: number): void {
    this.#cancel = this.#runtime.after(delayMs, () => {
      this.#running = this.#run();
    });
  }

  async #run(): Promise<void> {
    this.#call.abort();
    this.#call = guardedController(this.#node.log);
    const { signal } = this.#call;
    const startedAt = this.#runtime.monotonic();
    let answered = false;
    const found = (addresses: unknown): void => {
      answered = this.hasAnswered = true;
      if (!signal.aborted) this.#answered(addresses);
    };
    const doubt = (given: Doubt | undefined): void => {
      if (signal.aborted) return;
      this.#doubt = given;
      this.#lostAt = given ? Math.min(this.#lostAt, this.#runtime.monotonic()) : Infinity;
    };
    try {
      const addresses = await this.#strategy.search({ ...this.#node, signal, found, doubt });
      if (signal.aborted) return;
      this.#failures = 0;
      this.hasAnswered = true;
      if (addresses === undefined) {
        if (!answered) this.problem = undefined;
        return;
      }
      this.#after(this.#pollDelayMs());
      this.#answered(addresses, this.#strategy.complete);
    } catch (error) {
      if (signal.aborted) return;
      this.#call.abort();
      this.#failed(say(error));
      if (this.#runtime.monotonic() - startedAt > MOST_BACKOFF_MS) this.#failures = 0;
      this.#after(backoffMs(this.#runtime, this.#failures++, FIRST_DELAY_MS, MOST_BACKOFF_MS));
    }
  }

  #pollDelayMs(): number {
    const usualMs = Math.min(this.#strategy.intervalMs ?? INTERVAL_MS, FIRST_DELAY_MS * 2 ** this.#polls++);
    const young = this.#doubt && this.#runtime.monotonic() - this.#lostAt < YOUNG_DOUBT_MS;
    return young ? Math.min(usualMs, RECHECK_MS) : usualMs;
  }

  /** Unless it `isWhole`, an empty answer may only mean that there is no news. */
  #answered(answer: unknown, isWhole = false): void {
    const { address, listen, log } = this.#node;
    const all: unknown[] = Array.isArray(answer) ? answer : [undefined];
    const valid = all.filter((one): one is string => Boolean(parseAddress(one)?.port));
    if (valid.length < all.length) {
      this.#failed("Its answer must be an array of hosts with ports, such as ['10.0.0.5:4370', '[::1]:4370'].");
    } else {
      if (this.problem) log.info('Discovery works again', { strategy: this.#strategy.name });
      this.problem = undefined;
      this.complete = this.#strategy.complete === true;
    }
    const addresses = [...new Set(valid)].filter((one) => one !== address && one !== listen).slice(0, MAX_ADDRESSES);
    if (valid.length > 0 || isWhole) this.#latest = { addresses, at: this.#runtime.monotonic() };
    this.#found(addresses);
  }

  #failed(reason: string): void {
    this.problem = `${this.#strategy.name} is failing. ${reason}`;
    this.#node.log.warn('Discovery is failing', { strategy: this.#strategy.name, reason });
  }
}

/** A user's strategy may throw anything. */
function say(error: unknown): string {
  try {
    return messageOf(error).slice(0, 1000);
  } catch {
    return 'It threw something that cannot be printed.';
  }
}
