import { RESERVED_LIVE } from '../base/limits.js';
import type { Entry, Marks, TableHead } from '../codec/entry.js';
import type { RawEntry } from '../codec/raw-entry.js';
import { RecordWriter } from '../codec/records.js';
import type { Outbox, Replica } from '../replica/replica.js';
import type { Multicast, Peer } from './peer.js';

const NO_RECORDS = Buffer.alloc(0);
/** Batches that nobody waits for are at least this far apart, while the writes keep coming. */
const COALESCE_MS = 1;

/** Sends this node's writes to its peers, in batches, and tracks who has them. */
export class Broadcast implements Outbox {
  readonly #replica: Replica;
  readonly #peers: ReadonlyMap<number, Peer>;
  readonly #multicast: Multicast;
  readonly #out = new RecordWriter();
  /** The stamp of the last write before those in `#out`. */
  #follows = 0;
  #wantsAck = false;
  #holdsFloor = false;
  /** By the monotonic clock. */
  #sentAt = -Infinity;
  #scheduled = false;
  #isKeptTogether = false;
  /** The stamp of the last write that had no peer to go to, but for those that describe running nodes. */
  #unshared = 0;
  #lastUnshared: TableHead | undefined;

  constructor(replica: Replica, peers: ReadonlyMap<number, Peer>, multicast: Multicast) {
    this.#replica = replica;
    this.#peers = peers;
    this.#multicast = multicast;
  }

  entry(table: TableHead, entry: Entry): void {
    if (this.#peers.size > 0) this.#out.entry(table, entry);
    this.#written(table);
  }

  raw(table: TableHead, entry: RawEntry): void {
    if (this.#peers.size > 0) this.#out.raw(table, entry);
    this.#written(table);
  }

  floor(table: TableHead, { floor, dropped }: Readonly<Marks>): void {
    if (this.#peers.size > 0) this.#out.marks(table, { floor, dropped, forgotten: 0, swept: 0 });
    this.#holdsFloor = this.#peers.size > 0;
    this.#written(table);
  }

  /** The writes of `work` leave in one batch, so that a peer has all or none. It must stop once the batch `isFull`. */
  together(work: (isFull: () => boolean) => void): void {
    this.#isKeptTogether = true;
    try {
      work(() => this.#out.full);
    } finally {
      this.#isKeptTogether = false;
    }
    if (this.#out.full) this.send();
  }

  /** Asks every peer to say when it has applied the writes so far. */
  askForAcks(): void {
    const stamp = this.#replica.lastStamp;
    for (const peer of this.#peers.values()) {
      if (this.#expectAck(peer, stamp)) this.#wantsAck = true;
    }
    if (this.#wantsAck) this.#schedule();
  }

  /** The same for a caller that waits. Unless a batch is out already, it does not wait for the turn to end. */
  askForAcksNow(): void {
    let isIdle = true;
    for (const { ackDueSince } of this.#peers.values()) isIdle &&= ackDueSince === Infinity;
    this.askForAcks();
    if (isIdle) this.send();
  }

  /** After {@link send}: the stamp that it must acknowledge before a message may follow, or 0 if none can overtake. */
  fence(peer: Peer): number {
    const stamp = this.#replica.lastStamp;
    const isOnTheWire = !peer.slow && peer.acked >= peer.missed && peer.link.backlog('writes') === 0;
    if (isOnTheWire || peer.acked >= stamp) return 0;
    this.askForAcks();
    return stamp;
  }

  /** Whether a row was written while no peer was linked, and none has had it since. */
  get holdsUnshared(): boolean {
    return this.#unshared > 0;
  }

  /** Whether some write has yet to leave for any peer. */
  get holdsUnsent(): boolean {
    const waits = ({ slow, link }: Peer): boolean => slow || link.backlog('writes') > 0;
    return this.#out.length > 0 || (this.#peers.size > 0 && [...this.#peers.values()].every(waits));
  }

  /**
   * For a process that exits: sends the writes so far, to a peer that was left out too. That one cannot catch up any
   * more, so it gets the rows as they stand, across a gap. Returns false if they were more than `mostBytes`.
   */
  sendAll(mostBytes: number): boolean {
    this.send();
    const replica = this.#replica;
    const { origin, lastStamp: last } = replica;
    const slow = [...this.#peers.values()].filter((peer) => peer.slow);
    if (slow.length === 0) return true;
    const links = slow.map(({ link }) => link);
    const follows = Math.min(...slow.map(({ acked }) => acked));
    const out = this.#out;
    let bytes = 0;
    const send = (after: number): void => {
      bytes += out.length;
      this.#multicast(links, 'writes', { kind: 'batch', follows: after, last, wantsAck: false, records: out.take() });
    };
    send(last);
    for (const { head, marks } of replica.tables()) {
      if (marks.floor > follows) out.marks(head, marks);
      if (out.full) send(follows);
    }
    for (const store of replica.stores()) {
      const write = (entry: Entry): boolean => {
        if (entry.origin === origin && entry.stamp > follows) out.entry(store.head, entry);
        return out.full;
      };
      for (const _ of store.scan(follows, false, write)) {
        if (out.full) send(follows);
        if (bytes > mostBytes) return false;
      }
    }
    send(follows);
    return true;
  }

  beat(): void {
    for (const peer of this.#peers.values()) {
      if (peer.acked < peer.lagStamp) continue;
      peer.lagStamp = this.#replica.lastStamp;
      peer.lagSince = this.#replica.runtime.monotonic();
    }
    this.askForAcks();
  }

  lagMs(peer: Peer): number {
    return peer.acked < peer.lagStamp ? Math.round(this.#replica.runtime.monotonic() - peer.lagSince) : 0;
  }

  acknowledged(peer: Peer, stamp: number): void {
    if (stamp <= peer.acked) return;
    peer.acked = stamp;
    if (stamp >= this.#unshared) this.#unshared = 0;
    peer.ackDueSince = stamp >= peer.askedToAck ? Infinity : this.#replica.runtime.monotonic();
  }

  /** Tells a new peer, or one that was skipped, where the broadcast stands. It sees the gap, and catches up. */
  include(peer: Peer): void {
    const stamp = this.#follows;
    peer.slow = false;
    peer.missed = stamp;
    if (stamp === 0) return;
    this.#expectAck(peer, stamp);
    peer.link.send('writes', { kind: 'batch', follows: stamp, last: stamp, wantsAck: true, records: NO_RECORDS });
  }

  send(): void {
    const last = this.#replica.lastStamp;
    if (this.#peers.size === 0) this.#follows = last;
    if (this.#out.length === 0 && !this.#wantsAck) return;
    const batch = {
      kind: 'batch',
      follows: this.#follows,
      last,
      wantsAck: this.#wantsAck,
      // A journal that fails calls the user's logger, which may write.
      records: this.#replica.journal ? this.#out.take() : this.#out.lend(),
    } as const;
    this.#follows = last;
    this.#sentAt = this.#replica.runtime.monotonic();
    this.#wantsAck = false;
    this.#replica.journal?.commit();
    const links = [];
    for (const peer of this.#peers.values()) {
      peer.slow ||= peer.link.backlog('writes') > this.#replica.settings.slowPeerBytes;
      if (!peer.slow) links.push(peer.link);
    }
    const seen = this.#replica.clearedWith;
    if (this.#holdsFloor && seen) this.#multicast(links, 'writes', { kind: 'cleared', seen });
    this.#holdsFloor = false;
    this.#multicast(links, 'writes', batch);
  }

  #expectAck(peer: Peer, stamp: number): boolean {
    if (peer.acked >= stamp || peer.askedToAck >= stamp) return false;
    peer.askedToAck = stamp;
    peer.ackDueSince = Math.min(peer.ackDueSince, this.#replica.runtime.monotonic());
    return true;
  }

  #written(table: TableHead): void {
    if (this.#peers.size === 0) {
      if (this.#out.length > 0) this.#out.take();
      this.#follows = this.#replica.lastStamp;
      if (table !== this.#lastUnshared && table.name.startsWith(RESERVED_LIVE)) return;
      this.#lastUnshared = table;
      this.#unshared = this.#follows;
    } else if (this.#out.full && !this.#isKeptTogether) {
      this.send();
    } else {
      this.#schedule();
    }
  }

  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    this.#replica.runtime.defer(() => this.#endTurn(0));
  }

  /** While every turn brings a write, they share a batch. The first turn that brings none sends it, so no timer waits. */
  #endTurn(lengthBefore: number): void {
    const { runtime } = this.#replica;
    const { length } = this.#out;
    if (length > lengthBefore && !this.#wantsAck && runtime.monotonic() - this.#sentAt < COALESCE_MS) {
      runtime.defer(() => this.#endTurn(length));
      return;
    }
    this.#scheduled = false;
    this.send();
  }
}
