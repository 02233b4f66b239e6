import type { Link } from '../cluster/link.js';
import type { GroupMessage } from '../codec/group-messages.js';
import { beatOf, type GroupHost } from './host.js';
import type { Peers } from './peers.js';
import type { Self } from './self.js';
import { type GroupState, TICKS_PER_BEAT } from './state.js';

/** The leader's answers; that it has not touched the batch, and never will; or that there is no telling. */
export type Outcome = { readonly answers: Buffer } | { readonly refusal: string } | 'lost';

type Flush = GroupMessage<'flush'>;

/** This node's one request to the leader, and the wait for its peers to show what the last answer made. */
export class Requests {
  readonly #host: GroupHost;
  readonly #state: GroupState;
  readonly #peers: Peers;
  readonly #self: Self;
  #lastId = 0;
  #told = 0;
  #pending:
    | { readonly leader: number; ticksLeft: number; reply?: GroupMessage<'reply'>; done(outcome: Outcome): void }
    | undefined;
  #answered: Flush | undefined;
  /** By the id of the answer, what each peer was asked to show, and what it does. */
  readonly #shown = new WeakMap<Link, { asked: number; shown: number }>();
  /** What peers wait for this node to show. */
  readonly #owed = new Map<Link, Flush>();

  constructor(self: Self) {
    this.#self = self;
    ({ host: this.#host, state: this.#state, peers: this.#peers } = self);
  }

  get awaitsTables(): boolean {
    return this.#pending?.reply !== undefined || this.#owed.size > 0;
  }

  /** With no answer it counts as lost: soon, if a neighbour has to pass it on. */
  ask(body: Buffer, done: (outcome: Outcome) => void): void {
    const { leader, authority } = this.#self;
    const { run, settings } = this.#host;
    const beats = leader !== run && !this.#peers.linkTo(leader) ? 2 : settings.downAfterMs / beatOf(settings);
    const term = this.#state.raft?.term ?? 0;
    this.#pending = { leader, ticksLeft: beats * TICKS_PER_BEAT, done };
    this.#peers.send(leader, {
      kind: 'request',
      id: ++this.#lastId,
      term,
      isCoordinated: authority !== undefined,
      body,
    });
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
      this.#peers.sendOn(link, { kind: 'flushed', id });
    }
  }

  flush(): ((link: Link) => boolean) | undefined {
    const wanted = this.#answered?.id;
    if (wanted === undefined) return undefined;
    const shows = (link: Link): boolean => {
      const peer = this.#shown.get(link) ?? { asked: 0, shown: 0 };
      if (peer.asked < wanted && !link.isOld) {
        const answered = this.#answered as Flush;
        this.#shown.set(link, Object.assign(peer, { asked: answered.id }));
        this.#peers.sendOn(link, answered);
      }
      return peer.shown >= wanted;
    };
    if (this.#told < wanted) for (const link of this.#peers.links) shows(link);
    this.#told = wanted;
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
