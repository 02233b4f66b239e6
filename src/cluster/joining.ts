import { codeOf, messageOf } from '../base/error.js';
import type { Log } from '../base/log.js';
import type { Cancel, Runtime } from '../base/runtime.js';
import type { Peer } from '../sync/peer.js';
import type { Link } from './link.js';
import type { Mesh } from './mesh.js';

function isRefusal(error: unknown): boolean {
  return codeOf(error) === 'AUTH_FAILED' || codeOf(error) === 'PROTOCOL_MISMATCH';
}

/** Decides when a starting node has joined its cluster, is alone, or is not wanted. */
export class Joining {
  /** Discovery may yet name other nodes. */
  searching: boolean;
  readonly #mesh: Mesh;
  readonly #peers: ReadonlyMap<number, Peer>;
  readonly #log: Log;
  readonly #arm: () => Cancel;
  #cancel: Cancel;
  #late = false;

  constructor(
    mesh: Mesh,
    peers: ReadonlyMap<number, Peer>,
    searching: boolean,
    { runtime, log, timeoutMs }: { runtime: Runtime; log: Log; timeoutMs: number },
    timedOut: () => void,
  ) {
    this.#mesh = mesh;
    this.#peers = peers;
    this.searching = searching;
    this.#log = log;
    this.#arm = () =>
      runtime.after(timeoutMs, () => {
        this.#late = true;
        timedOut();
      });
    this.#cancel = this.#arm();
  }

  /** A peer went in the middle of the join. It, or another, gets the full time to answer. */
  interrupted({ hello }: Link, synced: boolean): void {
    // Or a newcomer that restarts over and over would keep every other from starting.
    if (hello?.established || (!synced && this.#peers.size === 0)) this.restart();
  }

  restart(): void {
    this.#cancel();
    this.#late = false;
    this.#cancel = this.#arm();
  }

  stop(): void {
    this.#cancel();
  }

  /** It has yet to hear from discovery, or from an address that it was given. */
  get looking(): boolean {
    return !this.#late && (this.searching || this.#untried);
  }

  get #untried(): boolean {
    return this.#mesh.dialer.unreached.some(({ failures, dialling }) => failures === 0 && dialling);
  }

  /** Whether the join is over. Throws if the peers refused this node. */
  over(): boolean {
    for (const peer of this.#peers.values()) if (peer.pullsDone === 0) return false;
    // Also one whose hello is still to come: it will judge this node's claim to its name as that of a newcomer.
    if (this.#mesh.admission.pending.some((link) => !link.hello?.visitor)) return false;
    const { unreached } = this.#mesh.dialer;

    // Nodes that start together may find each other before any finds the cluster, which holds the rows.
    const onlyNewcomers = this.searching && ![...this.#mesh.links.values()].some(({ hello }) => hello?.established);
    if (this.#peers.size > 0) return this.#late || !(this.#untried || onlyNewcomers);

    const refused = unreached.filter(({ error }) => isRefusal(error));
    if (!this.#late && (this.searching || refused.length < unreached.length)) return false;
    if (refused.length > 0) throw refused[0].error;
    if (this.#late) {
      const tried = unreached
        .slice(0, 5)
        .map(({ address, error }) => `${address}: ${error ? messageOf(error) : 'no answer'}`);
      this.#log.warn('No peer answered. Starting alone, and still dialling', { tried });
    }
    return true;
  }
}
