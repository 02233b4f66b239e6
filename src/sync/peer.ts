import type { Message, Stream } from '../codec/messages.js';
import { VersionVector } from '../replica/version-vector.js';

/** What replication needs of a link. Each stream delivers in order, until the link closes. */
export interface PeerLink {
  readonly origin: number;
  /** The other end runs 0.2.0. */
  readonly isOld: boolean;
  readonly roundTripMs: number;
  /** How long the oldest ping that is still out has waited. Bytes on their way hold it up as they do an answer. */
  readonly waitingMs: number;
  /** Bytes of that stream, sent and received. */
  moved(stream: Stream): number;
  /** Whether a part of a message has come, and the rest not yet. */
  isReceiving(stream: Stream): boolean;
  send(stream: Stream, message: Message): void;
  /** Bytes that wait to be sent. */
  backlog(stream: Stream): number;
  fail(error: unknown): void;
}

/** Sends one message to several links, encoding it once. */
export type Multicast = (links: readonly PeerLink[], stream: Stream, message: Message) => void;

/** What this node knows of one peer's replica, for as long as one link lasts. */
export class Peer {
  readonly link: PeerLink;
  readonly origin: number;

  /** It has applied this node's writes up to this stamp. */
  acked = 0;
  /** The last stamp that it was asked to acknowledge. */
  askedToAck = 0;
  /** Since when an acknowledgement has been due from it, by the monotonic clock. */
  ackDueSince = Infinity;
  /** This node's last write as of an earlier heartbeat, and that heartbeat's time. It lags while it lacks that write. */
  lagStamp = 0;
  lagSince = 0;
  /** Left out of the broadcast until its link drains. */
  slow = false;
  /** The last write that it was left out of. Until it acknowledges that, a batch alone does not bring it up to date. */
  missed = 0;

  /** Its own writes after `runFollows`, up to `runLast`, were applied from its broadcast. */
  runFollows = 0;
  runLast = 0;
  /** The stamp that it wants acknowledged, and the last that was. */
  ackOwed = 0;
  ackSent = 0;

  /** What it said that it has seen, as far as this node had not. */
  readonly wanted = new VersionVector();
  /** `wanted` as it stood at the last heartbeat. */
  overdue = new VersionVector();
  /** Since when this node has waited to catch up with it, by the monotonic clock. */
  probedSince = Infinity;

  /** What it last said that its clears had seen. */
  clearedWith: Buffer | undefined;
  /** What this node lacked of it at an earlier heartbeat, and that heartbeat's time. It is behind until it has that. */
  owed: { readonly seen: VersionVector; readonly pulls: number; readonly since: number } | undefined;
  wantsPull = true;
  wantsAudit = false;
  pullsStarted = 0;
  pullsDone = 0;
  /** It has finished its last catch-up from this node, and has made one. */
  isServed = false;

  constructor(link: PeerLink) {
    this.link = link;
    this.origin = link.origin;
  }
}
