import { malformed } from '../base/error.js';
import type { Replica } from '../replica/replica.js';
import type { Peer } from './peer.js';
import { Pull } from './pull.js';

/** A peer that keeps its link up, but moves no byte of a catch-up for this long, loses the link. */
const STALL_MS = 30_000;
/** An audit waits for a quiet moment for at most this many of its periods. */
const MAX_AUDIT_PERIODS = 10;
/** Rows swept less than this early are not worth asking for again. */
const DOUBT_MS = 1000;

/** Decides whom to catch up from. One at a time, so a joiner takes the bulk from one peer and little from the rest. */
export class PullQueue {
  current: Pull | undefined;
  /** Pulls that ended, the time that they took, and that of the longest. */
  readonly times = { count: 0, totalMs: 0, longestMs: 0 };
  readonly #replica: Replica;
  readonly #peers: ReadonlyMap<number, Peer>;
  readonly #pulled: () => void;
  #turn = 0;
  #auditTurn = 0;
  #sinceAuditMs = 0;

  constructor(replica: Replica, peers: ReadonlyMap<number, Peer>, pulled: () => void) {
    this.#replica = replica;
    this.#peers = peers;
    this.#pulled = pulled;
  }

  /** The pull that a chunk or an end from this peer belongs to. */
  from(peer: Peer): Pull {
    if (this.current?.peer !== peer) throw malformed('an answer came with no request');
    return this.current;
  }

  /** Returns what its `pullsDone` will be once a pull that begins after this call has ended. */
  request(peer: Peer): number {
    const pulls = peer.pullsStarted + 1;
    peer.wantsPull = true;
    this.next();
    return pulls;
  }

  lost(peer: Peer): void {
    if (this.current?.peer !== peer) return;
    this.current.stop();
    this.current = undefined;
  }

  beat(quiet: boolean): void {
    const { settings, runtime } = this.#replica;
    const { current } = this;
    if (current) {
      const { link } = current.peer;
      const patienceMs = Math.max(STALL_MS, 2 * settings.downAfterMs) + link.roundTripMs + link.waitingMs;
      if (current.beat() * settings.heartbeatMs > patienceMs) link.fail(new Error('It stopped answering a catch-up.'));
    }
    const peers = [...this.#peers.values()];
    for (const store of this.#replica.stores()) {
      if (store.lastSwept <= runtime.now() + DOUBT_MS || store.type.evicts) continue;
      store.lastSwept = 0;
      for (const peer of peers) peer.wantsPull = true;
    }
    this.#sinceAuditMs += settings.heartbeatMs;
    if (peers.length > 0 && this.#sinceAuditMs >= settings.auditMs * (quiet ? 1 : MAX_AUDIT_PERIODS)) {
      this.#sinceAuditMs = 0;
      peers[this.#auditTurn++ % peers.length].wantsAudit = true;
    }
    this.next();
  }

  next(): void {
    if (this.current) return;
    const peers = [...this.#peers.values()];
    for (let tried = 0; tried < peers.length; tried++) {
      const peer = peers[this.#turn++ % peers.length];
      if (!peer.wantsPull && !peer.wantsAudit) continue;
      this.#start(peer);
      return;
    }
  }

  #start(peer: Peer): void {
    const { runtime } = this.#replica;
    const startedAt = runtime.monotonic();
    this.current = new Pull(this.#replica, peer, peer.wantsAudit, () => {
      const tookMs = runtime.monotonic() - startedAt;
      this.times.count++;
      this.times.totalMs += tookMs;
      this.times.longestMs = Math.max(this.times.longestMs, tookMs);
      this.current = undefined;
      peer.pullsDone++;
      this.#pulled();
    });
    peer.wantsPull = peer.wantsAudit = false;
    peer.pullsStarted++;
    this.current.start();
  }
}
