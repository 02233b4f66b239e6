import { VersionVector } from '../replica/version-vector.js';
import type { Peer } from './peer.js';

/** One `catchUp()`: the peers that it still waits for, and for each that has answered, what that takes. */
export class Probe {
  readonly id: number;
  readonly #goals = new Map<Peer, { seen: VersionVector; pulls: number } | undefined>();

  constructor(id: number, peers: Iterable<Peer>) {
    this.id = id;
    for (const peer of peers) this.#goals.set(peer, undefined);
  }

  get waitingFor(): Peer[] {
    return [...this.#goals.keys()];
  }

  get isOver(): boolean {
    return this.#goals.size === 0;
  }

  answered(peer: Peer): void {
    if (!this.#goals.has(peer)) return;
    this.#goals.set(peer, { seen: new VersionVector(peer.wanted), pulls: peer.pullsStarted + Number(peer.wantsPull) });
  }

  /** Stops waiting for the peers that this node has caught up with, or lost. */
  update(seen: VersionVector, peers: ReadonlyMap<number, Peer>): void {
    for (const [peer, goal] of this.#goals) {
      const reached = goal !== undefined && peer.pullsDone >= goal.pulls && seen.includes(goal.seen);
      if (reached) peer.probedSince = Infinity;
      if (reached || peers.get(peer.origin) !== peer) this.#goals.delete(peer);
    }
  }
}
