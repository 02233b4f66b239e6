import { crc32 } from 'node:zlib';
import { afterAwake } from '../../../base/awake-clock.js';
import { RESERVED } from '../../../base/limits.js';
import { rendezvous } from '../../../base/rendezvous.js';
import type { LimitsHost, Peers } from './host.js';

const HELLO = `${RESERVED}rate-limit:hello`;
/** Keys are placed by slot, so that a hit costs one checksum however many nodes there are. All nodes must agree on it. */
const SLOTS = 256;
/** The milliseconds, or the round trips, for which a node that takes over keys waits for each peer's counts. */
export const CATCH_UP_WAIT = [250, 3] as const;
/** The longest wait for a peer that sends other things, but not its answer. A silent one is given up sooner. */
const PATIENCE_MS = 2000;

/** Says which node counts a key: one of those that have a rate limit store, and answer. */
export class Owners {
  /** Settles once this node may count the keys that have fallen to it: their last owners have stopped, and it has their counts. */
  takeover: Promise<void> | undefined;
  readonly #host: LimitsHost;
  readonly #peers: Peers;
  /** The peers that have said that they count. */
  readonly #counting = new Set<string>();
  /** By peer, how many answers it owes that nobody waits for any more. */
  readonly #overdue = new Map<string, number>();
  /** The peers that `#slots` was worked out for. */
  #candidates: string[] = [];
  #slots: string[] = [];

  constructor(host: LimitsHost, peers: Peers) {
    this.#host = host;
    this.#peers = peers;
    const { life, node } = host;
    node.channels.handle(HELLO, (_, { from }) => {
      this.#add(from);
      return life.ready;
    });
    node.on('nodeup', ({ name }) => {
      // Another run may have taken the name.
      this.remove(name);
      if (life.ready) this.#greet(name);
    });
    node.on('nodedown', ({ name }) => this.remove(name));
    const greeted = node.ready().then(() => Promise.all(this.#peers.names().map((name) => this.#greet(name))));
    this.#takeOverAfter(greeted.then(() => this.#catchUp()));
  }

  /** The name of the node that counts `key`, which may be this one. */
  of(key: string): string {
    this.#review();
    if (this.#candidates.length === 0) return this.#host.name;
    const slot = crc32(key) % SLOTS;
    this.#slots[slot] ??= rendezvous([this.#host.name, ...this.#candidates], `${slot}`) as string;
    return this.#slots[slot];
  }

  /** That peer counts no more. */
  remove(name: string): void {
    this.#counting.delete(name);
    this.#review();
  }

  /** Calls `late` if `answer` does not settle in time. That peer then owns no key until it does. */
  watch(name: string, answer: Promise<unknown>, late: () => void): void {
    let isLate = false;
    const giveUp = (): void => {
      stop();
      isLate = true;
      this.#owe(name, 1);
      late();
    };
    const cancels = [this.#peers.watch(name, giveUp), afterAwake(this.#host.runtime, PATIENCE_MS, giveUp)];
    const stop = (): void => {
      for (const cancel of cancels) cancel?.();
    };
    const settled = (): void => (isLate ? this.#owe(name, -1) : stop());
    answer.then(settled, settled);
  }

  #owe(name: string, change: number): void {
    const owed = (this.#overdue.get(name) ?? 0) + change;
    if (owed > 0) this.#overdue.set(name, owed);
    else this.#overdue.delete(name);
  }

  #add(name: string): void {
    this.#counting.add(name);
    this.#review();
  }

  /** Once a peer has answered, it has stopped counting this node's keys. One with no store has no handler. */
  #greet(name: string): Promise<void> {
    return new Promise((resolve) => {
      const answer = this.#host.node.channels
        .request(name, HELLO, undefined, { priority: 'high', timeoutMs: 2 ** 31 - 1 })
        .then((counts) => counts === true && this.#add(name))
        .catch(() => {})
        .then(() => resolve());
      this.watch(name, answer, resolve);
    });
  }

  #review(): void {
    const known = this.#candidates;
    const candidates = this.#peers.answering().filter((name) => this.#counting.has(name) && !this.#overdue.has(name));
    if (candidates.length === known.length && candidates.every((name, at) => name === known[at])) return;
    this.#candidates = candidates;
    this.#slots = [];
    this.#takeOverAfter(this.#catchUp());
  }

  async #catchUp(): Promise<void> {
    if (!this.#host.life.closing) await this.#host.waits.catchUpBriefly(...CATCH_UP_WAIT);
  }

  #takeOverAfter(work: Promise<void>): void {
    const takeover = Promise.allSettled([this.takeover, work]).then(() => {
      if (this.takeover === takeover) this.takeover = undefined;
    });
    this.takeover = takeover;
  }
}
