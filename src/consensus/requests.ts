import type { Link } from '../cluster/link.js';
import type { GroupMessage } from '../codec/group-messages.js';
import type { GroupHost } from './host.js';
import type { Peers } from './peers.js';
import type { GroupState } from './state.js';

/** The leader's answers; that it has not touched the batch, and never will; or that there is no telling. */
export type Outcome = { readonly answers: Buffer } | { readonly refusal: string } | 'lost';

type Flush = GroupMessage<'flush'>;

/** This node's one request to the leader, and the wait for its peers to show what the last answer made. */
export class Requests {
  readonly #host: GroupHost;
  readonly #state: GroupState;
  readonly #peers: Peers;
  readonly #send: (run: number, message: GroupMessage) => void;
  #lastId = 0;
  #pending:
    | { readonly leader: number; ticksLeft: number; reply?: GroupMessage<'reply'>; done(outcome: Outcome): void }
    | undefined;
  #answered: Flush | undefined;
  /** By the id of the answer, what each peer was asked to show, and what it does. */
  readonly #shown = new WeakMap<Link, { asked: number; shown: number }>();
  /** What peers wait for this node to show. */
  readonly #owed = new Map<Link, Flush>();

  constructor(host: GroupHost, state: GroupState, peers: Peers, send: (run: number, message: GroupMessage) => void) {
    this.#host = host;
    this.#state = state;
    this.#peers = peers;
    this.#send = send;
  }

  /** It counts as lost after `ticks`, since a neighbour that passes it on may drop it. */
  ask(
    leader: number,
    request: Omit<GroupMessage<'request'>, 'id'>,
    ticks: number,
    done: (outcome: Outcome) => void,
  ): void {
    this.#pending = { leader, ticksLeft: ticks, done };
    this.#send(leader, { ...request, id: ++this.#lastId });
  }

  /** The old one may yet refuse it, and so tell that it changed nothing. That is waited for until there is a new one. */
  leaderChanged(leader: number): void {
    if (leader !== 0) this.lose();
  }

  lose(): void {
    this.#settle('lost');
  }

  unlinked(link: Link): void {
    this.#owed.delete(link);
    if (this.#pending && (link.run === this.#pending.leader || !this.#peers.linkTo(this.#pending.leader))) {
      if (this.#pending.leader !== this.#host.run) this.lose();
    }
  }

  tick(): void {
    if (this.#pending && --this.#pending.ticksLeft <= 0) this.lose();
  }

  answered(message: GroupMessage<'reply' | 'refusal'>): void {
    const pending = this.#pending;
    if (message.id !== this.#lastId || !pending) return;
    if (message.kind === 'refusal') {
      this.#settle({ refusal: message.reason });
      return;
    }
    pending.reply = message;
    this.#state.raft?.committed(message.index, message.term);
    const isRelayed = !this.#peers.linkTo(pending.leader);
    if (isRelayed && !this.#state.covers(message.origin, message.written)) this.#host.replicator.probe();
  }

  /** Whenever the tables may hold more. An answer is passed on once they show it. */
  check(): void {
    const state = this.#state;
    const reply = this.#pending?.reply;
    if (reply && state.covers(state.origin, reply.stamp) && state.covers(reply.origin, reply.written)) {
      const { id, stamp, index, term } = reply;
      if (stamp !== this.#answered?.stamp)
        this.#answered = { kind: 'flush', id, origin: state.origin, stamp, index, term };
      this.#settle({ answers: reply.body });
    }
    for (const [link, { id, origin, stamp }] of this.#owed) {
      if (!state.covers(origin, stamp)) continue;
      this.#owed.delete(link);
      this.#host.replica.journal?.commit();
      this.#send(link.run, { kind: 'flushed', id });
    }
  }

  /** Tells the peers of the last answer. Gives a test of whether one shows it, unless there was none. */
  flush(): ((link: Link) => boolean) | undefined {
    const wanted = this.#answered?.id;
    if (wanted === undefined) return undefined;
    const shows = (link: Link): boolean => {
      const peer = this.#shown.get(link) ?? { asked: 0, shown: 0 };
      if (peer.asked < wanted && link.version > 2) {
        const answered = this.#answered as Flush;
        this.#shown.set(link, Object.assign(peer, { asked: answered.id }));
        this.#send(link.run, answered);
      }
      return peer.shown >= wanted;
    };
    for (const link of this.#peers.links) shows(link);
    return shows;
  }

  flushing(link: Link, message: GroupMessage<'flush' | 'flushed'>): void {
    const { replicator } = this.#host;
    const { origin, raft } = this.#state;
    if (message.kind === 'flushed') {
      Object.assign(this.#shown.get(link) ?? {}, { shown: message.id });
      return;
    }
    this.#owed.set(link, message);
    const peer = replicator.peers.get(link.origin);
    if (message.origin === origin) raft?.committed(message.index, message.term);
    const isComing = message.origin === origin && raft?.leader;
    if (peer && !isComing && !this.#state.covers(message.origin, message.stamp)) replicator.pulls.request(peer);
  }

  #settle(outcome: Outcome): void {
    const pending = this.#pending;
    this.#pending = undefined;
    pending?.done(outcome);
  }
}
