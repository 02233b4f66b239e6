import { malformed } from '../base/error.js';
import type { Message } from '../codec/messages.js';
import { readRecords } from '../codec/records.js';
import type { Replica } from '../replica/replica.js';
import { VersionVector } from '../replica/version-vector.js';
import { Broadcast } from './broadcast.js';
import { type Multicast, Peer, type PeerLink } from './peer.js';
import { Probe } from './probe.js';
import { PullQueue } from './pull-queue.js';
import { Serving } from './serving.js';

/** A heartbeat names at most this many origins. Past that it tells the peers to pull. */
const MAX_NEWS = 256;
/** How long a `catchUp()` gives the broadcast of a third node to arrive, before it pulls those writes. */
const IN_FLIGHT_MS = 20;

/** Keeps a replica in step with its peers. Messages and heartbeats go in, messages come out: it does no I/O. */
export class Replicator {
  readonly broadcast: Broadcast;
  readonly pulls: PullQueue;
  /** An origin that is no peer, and whose writes are on their way all the same: the group, while it has a leader. */
  followed = 0;
  readonly #replica: Replica;
  readonly #multicast: Multicast;
  readonly #peers = new Map<number, Peer>();
  readonly #servings = new Map<Peer, Serving>();
  readonly #probes = new Map<number, Probe>();
  #lastProbeId = 0;
  #announcedAhead = 0;

  /** `pulled` hears of each catch-up that ends. */
  constructor(replica: Replica, multicast: Multicast, pulled: () => void) {
    this.#replica = replica;
    this.#multicast = multicast;
    this.broadcast = new Broadcast(replica, this.#peers, multicast);
    this.pulls = new PullQueue(replica, this.#peers, () => {
      this.#settleAll();
      pulled();
    });
    replica.outbox = this.broadcast;
  }

  /** By origin. */
  get peers(): ReadonlyMap<number, Peer> {
    return this.#peers;
  }

  linked(link: PeerLink): void {
    const peer = new Peer(link);
    this.broadcast.send();
    this.#peers.set(link.origin, peer);
    this.#servings.set(peer, new Serving(this.#replica, link));
    this.broadcast.include(peer);
    this.pulls.next();
  }

  unlinked(link: PeerLink): void {
    const peer = this.#peer(link);
    this.#peers.delete(link.origin);
    this.#servings.get(peer)?.stop();
    this.#servings.delete(peer);
    this.pulls.lost(peer);
    this.#settleAll();
  }

  /** A stream of the link that had a backlog has none now. */
  drained(link: PeerLink): void {
    const peer = this.#peer(link);
    this.#servings.get(peer)?.drained();
    if (peer.slow && link.backlog('writes') === 0) this.broadcast.include(peer);
  }

  receive(link: PeerLink, message: Message): void {
    const peer = this.#peer(link);
    switch (message.kind) {
      case 'batch':
        this.#batch(peer, message);
        break;
      case 'ack':
        this.broadcast.acknowledged(peer, message.stamp);
        break;
      case 'probe':
        // It may have woken from a stall. Writes wait for it again, since it trusts this answer to be complete.
        if (peer.ackDueSince < Infinity) peer.ackDueSince = this.#replica.runtime.monotonic();
        // Behind this node's own writes, so that the asker need not pull them.
        this.broadcast.send();
        link.send('writes', this.#progress(message.id, this.#holdsUnannounced()));
        break;
      case 'progress':
        this.#heard(peer, message);
        break;
      case 'pullPart':
        this.#servings.get(peer)?.pullPart(message.records);
        break;
      case 'pull':
        // A peer that never says `pulled` counts as served once nothing is left to answer.
        peer.isServed = link.isOld;
        this.#servings.get(peer)?.answer(message);
        break;
      case 'pulled':
        peer.isServed = true;
        break;
      case 'compare':
      case 'list':
      case 'resend':
        this.#servings.get(peer)?.answer(message);
        break;
      case 'cleared':
        VersionVector.decode(message.seen);
        peer.clearedWith = Buffer.from(message.seen);
        break;
      case 'chunk':
        this.pulls.from(peer).chunk(message.records);
        break;
      case 'endPart':
        this.pulls.from(peer).endPart(message.records);
        break;
      case 'end':
        this.pulls.from(peer).end(message.result);
        break;
      default:
        throw malformed('a message is out of place');
    }
    this.#updateProbes();
  }

  /** Called once each `heartbeatMs`. */
  beat(): void {
    const { seen, news, aheadCount } = this.#replica;
    for (const peer of this.#peers.values()) {
      peer.overdue.subtract(seen);
      peer.wanted.subtract(seen);
      // While an origin's writes keep coming, the rest of them are on their way too.
      for (const [origin] of peer.overdue) {
        if (news.get(origin) === 0 && !this.#peers.get(origin)?.link.isReceiving('writes')) peer.wantsPull = true;
      }
      peer.overdue = new VersionVector(peer.wanted);
      if (!this.#lacks(peer)) {
        const pulling = this.pulls.current?.peer === peer && !this.pulls.current.isAudit;
        const pulls = peer.wantsPull || pulling ? peer.pullsStarted + Number(peer.wantsPull) : 0;
        peer.owed = { seen: peer.overdue, pulls, since: this.#replica.runtime.monotonic() };
      }
    }
    const pullAgain = this.#holdsUnannounced() && !this.pulls.current;
    if (pullAgain || this.#replica.ahead.size === 0) this.#announcedAhead = aheadCount;
    if (pullAgain || news.size > 0) this.#multicast(this.#links(), 'control', this.#progress(0, pullAgain));
    const quiet = news.size === 0;
    news.clear();
    this.broadcast.beat();
    this.pulls.beat(quiet);
  }

  /** The peers that are catching up from this node, or have yet to. */
  unserved(): Peer[] {
    return [...this.#servings].filter(([peer, serving]) => !peer.isServed || serving.isBusy).map(([peer]) => peer);
  }

  /** How long this node has lacked what the peer holds, to within a heartbeat. */
  behindMs(peer: Peer): number {
    return this.#lacks(peer) ? Math.round(this.#replica.runtime.monotonic() - (peer.owed?.since ?? 0)) : 0;
  }

  /** Asks every peer what it holds. The probe waits for none once this node holds that too. */
  probe(): Probe {
    const probe = new Probe(++this.#lastProbeId, this.#peers.values());
    if (this.#peers.size === 0) return probe;
    this.#probes.set(probe.id, probe);
    const now = this.#replica.runtime.monotonic();
    for (const peer of this.#peers.values()) peer.probedSince = Math.min(peer.probedSince, now);
    this.#multicast(this.#links(), 'control', { kind: 'probe', id: probe.id });
    return probe;
  }

  /** `seen` has moved by other means than this. */
  advanced(): void {
    this.#updateProbes();
  }

  /** Nobody waits for it any more. */
  abandon(probe: Probe): void {
    this.#probes.delete(probe.id);
  }

  #peer(link: PeerLink): Peer {
    return this.#peers.get(link.origin) as Peer;
  }

  #lacks({ owed, pullsDone }: Peer): boolean {
    if (!owed) return false;
    // A pull that brings nothing shows only that the peer is stuck.
    return (pullsDone < owed.pulls && this.pulls.current?.isMoving === true) || !this.#replica.seen.includes(owed.seen);
  }

  #links(): PeerLink[] {
    return Array.from(this.#peers.values(), ({ link }) => link);
  }

  /** Entries beyond `seen` show in no heartbeat, and if their origin died they never will. */
  #holdsUnannounced(): boolean {
    const { ahead, seen, aheadCount } = this.#replica;
    ahead.subtract(seen);
    return ahead.size > 0 && aheadCount !== this.#announcedAhead;
  }

  #progress(probe: number, pullAgain: boolean): Message {
    const { news } = this.#replica;
    const tooMany = news.size > MAX_NEWS;
    return {
      kind: 'progress',
      probe,
      pullAgain: pullAgain || tooMany,
      seen: (tooMany ? new VersionVector() : news).encode(),
    };
  }

  #heard(peer: Peer, message: Message<'progress'>): void {
    const { seen, runtime } = this.#replica;
    const theirs = VersionVector.decode(message.seen);
    this.broadcast.acknowledged(peer, theirs.get(this.#replica.origin));
    theirs.subtract(seen);
    for (const [origin, stamp] of theirs) {
      peer.wanted.raise(origin, stamp);
      if (!this.#peers.has(origin) && origin !== this.followed) peer.wantsPull = true;
    }
    peer.wantsPull ||= message.pullAgain;

    const probe = this.#probes.get(message.probe);
    probe?.answered(peer);
    if (message.probe !== 0 && !probe) peer.probedSince = Infinity;
    if (probe && !seen.includes(peer.wanted)) {
      const goal = new VersionVector(peer.wanted);
      runtime.after(IN_FLIGHT_MS, () => {
        if (!this.#replica.seen.includes(goal)) this.pulls.request(peer);
      });
    }
    this.pulls.next();
  }

  #batch(peer: Peer, { follows, last, wantsAck, records }: Message<'batch'>): void {
    const replica = this.#replica;
    // What a finished pull covers has been dealt with. Taking it now could slip a deleted row past the reconcile.
    const pulled = this.pulls.current?.pending.get(peer.origin) ?? 0;
    const isNew = ({ origin, stamp }: { origin: number; stamp: number }): boolean => {
      if (origin !== peer.origin || stamp <= follows || stamp > last) throw malformed('an entry is outside its batch');
      return stamp > pulled;
    };
    readRecords(records, {
      entry: (head, entry) => isNew(entry) && replica.apply(head, entry),
      raw: (head, raw) => !isNew(raw) || replica.applyRaw(head, raw),
      marks: (head, marks) => replica.applyFloor(head, marks, peer.clearedWith),
    });
    if (follows > peer.runLast) peer.runFollows = follows;
    if (follows < pulled) peer.runFollows = Math.max(peer.runFollows, Math.min(pulled, last));
    peer.runLast = Math.max(peer.runLast, last);
    if (wantsAck) peer.ackOwed = last;
    this.#settle(peer);
    if (peer.wantsPull) this.pulls.next();
  }

  /** Advances `seen` over the peer's broadcast if there is no gap before it, and acknowledges what that allows. */
  #settle(peer: Peer): void {
    const replica = this.#replica;
    if (replica.seen.get(peer.origin) >= peer.runFollows) replica.advance(peer.origin, peer.runLast);
    else if (this.pulls.current?.peer !== peer) peer.wantsPull = true;

    const stamp = replica.seen.get(peer.origin);
    if (peer.ackSent >= peer.ackOwed || stamp <= peer.ackSent) return;
    peer.ackSent = stamp;
    replica.journal?.commit();
    peer.link.send('control', { kind: 'ack', stamp });
  }

  #settleAll(): void {
    for (const peer of this.#peers.values()) this.#settle(peer);
    this.#updateProbes();
    this.pulls.next();
  }

  #updateProbes(): void {
    for (const probe of this.#probes.values()) {
      probe.update(this.#replica.seen, this.#peers);
      if (probe.isOver) this.abandon(probe);
    }
  }
}
