import type { Link } from '../cluster/link.js';
import type { Ballot, GroupId, GroupMessage, Snapshot } from '../codec/group-messages.js';
import type { Probe } from '../sync/probe.js';
import type { Announcer } from './announcer.js';
import { chooseVoters, expectedOf } from './membership.js';
import { areRelated, compareGroups, compareLogs, type Leaderless, latestOf, successorOf } from './recovery.js';
import type { Self } from './self.js';
import type { Standing } from './standing.js';

type Pledge = Pick<GroupMessage<'promise'>, 'entries'> & { readonly status: Leaderless };

export interface BallotEvents {
  /** Whether these nodes, as they were when they promised, may found a group. */
  allows(nodes: readonly Leaderless[], isForced: boolean): boolean;
  lead(group: GroupId, snapshot: Snapshot): void;
}

interface Open {
  readonly ballot: Ballot;
  readonly isForced: boolean;
  readonly links: readonly (Link | undefined)[];
  /** By run, the founder's first. */
  readonly promises: Map<number, Pledge>;
  readonly endsAt: number;
  catchUp?: Probe;
}

const MAX_WITHDRAWN = 16;

/** The first members of a group. The founder comes first, and votes. */
export function ballotOf(group: GroupId, nodes: readonly Leaderless[]): Ballot {
  const ready = nodes.filter(({ isReady }) => isReady).map(({ self }) => self);
  const voters = [nodes[0].self, ...chooseVoters(ready, expectedOf(ready))];
  const members = nodes.map(({ self }) => ({ ...self, isVoter: voters.includes(self), since: 1 }));
  return { group, configuration: { roots: group.roots, members } };
}

/**
 * Founds a group, the first or a later one. Every linked node promises one founder, and takes no more part in its old
 * group. The founder catches up with them all, and adds what the most complete log holds beyond that.
 */
export class Ballots {
  /** Ballots of this node that came to nothing, whose promises are void. */
  withdrawn: readonly number[] = [];
  readonly #self: Self;
  readonly #standing: Standing;
  readonly #announcer: Announcer;
  readonly #events: BallotEvents;
  #open: Open | undefined;

  constructor(self: Self, standing: Standing, announcer: Announcer, events: BallotEvents) {
    this.#self = self;
    this.#standing = standing;
    this.#announcer = announcer;
    this.#events = events;
  }

  /** The id of the one that this node has under way, or 0. */
  get id(): number {
    return this.#open?.ballot.group.id ?? 0;
  }

  start(nodes: readonly Leaderless[], isForced: boolean): void {
    const { host, peers } = this.#self;
    const ballot = ballotOf(successorOf(nodes, host.runtime.randomId()), nodes);
    const own = this.#promise(ballot);
    if (!own) return;
    const links = nodes.slice(1).map(({ self }) => peers.linkTo(self.run));
    const endsAt = host.runtime.monotonic() + host.settings.downAfterMs;
    this.#open = { ballot, isForced, links, promises: new Map([[host.run, own]]), endsAt };
    this.#announcer.announce();
    for (const link of links) if (link) peers.sendOn(link, { kind: 'propose', ballot });
    this.review();
  }

  proposed(link: Link, ballot: Ballot): void {
    const { host, peers, state } = this.#self;
    if (this.#open && link.run < host.run) this.#withdraw();
    this.#dropWithdrawn();
    const isOpen = ({ group }: Ballot): boolean =>
      group.id === this.id || [...peers.statuses.values()].some((peer) => peer.ballot === group.id);
    const promise = state.promises.some(isOpen) ? undefined : this.#promise(ballot);
    const answer = {
      ...(promise ?? { status: this.#announcer.status, entries: [] }),
      isGranted: promise !== undefined,
    };
    peers.sendOn(link, { kind: 'promise', ballot: ballot.group.id, ...answer });
  }

  promised(link: Link, { ballot, isGranted, status, entries }: GroupMessage<'promise'>): void {
    const open = this.#open;
    if (ballot !== this.id || !open?.links.includes(link)) return;
    if (isGranted && status.survivor) open.promises.set(link.run, { status: status as Leaderless, entries });
    else this.#withdraw();
  }

  review(): void {
    const { host } = this.#self;
    this.#withdrawEarlier();
    this.#dropWithdrawn();
    const open = this.#open;
    if (!open) return;
    const isLate = !open.catchUp && host.runtime.monotonic() > open.endsAt;
    if (isLate || !open.links.every((link) => link?.open)) {
      this.#withdraw();
    } else if (open.promises.size > open.links.length) {
      const nodes = Array.from(open.promises.values(), ({ status }) => status);
      if (!open.catchUp && !this.#events.allows(nodes, open.isForced)) this.#withdraw();
      else open.catchUp ??= host.replicator.probe();
      const isBehind = open.catchUp?.waitingFor.some((peer) => open.links.includes(peer.link as Link));
      if (isBehind === false) this.#found(open);
    }
  }

  /** This node has entered another's group. */
  cancel(): void {
    if (this.#open) this.#withdraw();
  }

  /** Gives nothing if it may not, or cannot store it. */
  #promise(ballot: Ballot): Pledge | undefined {
    const { state } = this.#self;
    const status = this.#announcer.leaderless;
    if (!status || compareGroups(ballot.group, latestOf(state.group, state.promises)) <= 0) return undefined;
    this.#standing.promising();
    state.raft?.stepDown();
    const before = state.promises;
    state.promises = [...before, ballot];
    if (state.keep()) return { status, entries: state.unapplied() };
    state.promises = before;
    return undefined;
  }

  #withdraw(): void {
    if (this.#open?.catchUp) this.#self.host.replicator.abandon(this.#open.catchUp);
    this.withdrawn = [...this.withdrawn, this.id].slice(-MAX_WITHDRAWN);
    this.#open = undefined;
    this.#dropWithdrawn();
  }

  /**
   * The ballots that an earlier run of this folder left open. Had one succeeded, the folder would hold its group or a
   * later one of that line. A node that is not ready may yet find that its folder is a copy.
   */
  #withdrawEarlier(): void {
    const { host, state, peers } = this.#self;
    if (!host.isReady()) return;
    const own = state.group;
    const hasFailed = ({ group, configuration: { members } }: Ballot): boolean =>
      members[0]?.id === state.id &&
      group.id !== this.id &&
      (!own || compareGroups(group, own) > 0 || (group.generation === 1 && !areRelated(group, own)));
    const promised = [...peers.statuses.values()].flatMap(({ survivor }) => survivor?.promises ?? []);
    const failed = [...state.promises, ...promised].filter(hasFailed).map(({ group }) => group.id);
    this.withdrawn = [...new Set([...this.withdrawn, ...failed])].slice(-MAX_WITHDRAWN);
  }

  #dropWithdrawn(): void {
    const { state, peers } = this.#self;
    if (state.promises.length === 0) return;
    const withdrawn = [this, ...peers.statuses.values()].flatMap((node) => node.withdrawn);
    const standing = state.promises.filter(({ group }) => !withdrawn.includes(group.id));
    if (standing.length === state.promises.length) return;
    state.promises = standing;
    state.keep();
  }

  #found({ ballot, promises, catchUp }: Open): void {
    const { host, state } = this.#self;
    host.replicator.abandon(catchUp as Probe);
    this.#open = undefined;
    const [best] = [...promises.values()]
      .filter(({ status }) => status.survivor.holdsSnapshot)
      .sort((one, other) => compareLogs(other.status, one.status));
    if (best) state.salvage(best.status.group?.id ?? 0, best.entries);
    this.lead(ballot);
  }

  /** Whoever has the group's first stamp has pulled it, and with it all that the founder holds now. */
  lead({ group, configuration }: Ballot): void {
    const { replica } = this.#self.host;
    const stamp = replica.clock.next();
    replica.writesAlone(group.id);
    replica.advance(group.id, stamp);
    this.#events.lead(group, { index: 1, term: 1, stamp, configuration });
  }
}
