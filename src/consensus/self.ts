import type { Link } from '../cluster/link.js';
import type { Profile } from '../codec/group-messages.js';
import type { Authority, GroupHost } from './host.js';
import type { TransactionCounts } from './machine/calls.js';
import type { Peers } from './peers.js';
import type { GroupState } from './state.js';

/** What every part of a group knows of the node that it runs in. */
export class Self {
  readonly host: GroupHost;
  readonly state: GroupState;
  readonly peers: Peers;
  readonly transactions: TransactionCounts = { commits: 0, conflicts: 0 };
  /** Something on this node needs a group. */
  wants = false;
  authority: Authority | undefined;
  isLeaving = false;
  /** Its writes are being stamped anew, under a new group. */
  isRestamping = false;
  /** When its group last met another that had a leader too, by the monotonic clock. */
  metAt = -Infinity;
  /** The run of its leader, or 0. */
  leader = 0;
  #isKeeper: boolean | undefined;

  constructor(host: GroupHost, state: GroupState, peers: Peers) {
    this.host = host;
    this.state = state;
    this.peers = peers;
  }

  /** Its Raft, while that takes part. A restored node waits until it is ready, by when it has met any copy of its folder. */
  get raft(): GroupState['raft'] {
    const { state } = this;
    const isHeld = state.promises.length > 0 || this.isRestamping || (state.isRestored && !this.host.isReady());
    return isHeld || !state.holdsSnapshot ? undefined : state.raft;
  }

  get profile(): Profile {
    const { name, run, process, settings, expectedNodes } = this.host;
    return {
      id: this.state.id,
      run,
      name,
      process: process.name(),
      socket: this.host.socket(),
      hasFolder: this.state.file !== undefined,
      isKeeper: this.decideIfKeeper(),
      isCoordinated: this.authority !== undefined,
      leaseMs: Math.ceil(settings.downAfterMs),
      expectedNodes,
    };
  }

  /**
   * Calls wait for a keeper that is down. A node with a folder but no fixed port may be a script that never returns. So
   * it is none if, as it became ready, it found nodes without a folder running, unless it was a keeper of such before.
   */
  decideIfKeeper(): boolean {
    const { host, state, peers } = this;
    if (!state.file) return false;
    if (this.#isKeeper !== undefined) return this.#isKeeper;
    const members = state.raft?.log.configuration.members ?? [];
    const wasKeeper = members.some(({ id, isKeeper }) => isKeeper && id === state.id);
    const isElder = ({ hello, status }: Link): boolean =>
      hello?.established === true && !status?.folder && hello.startedAt <= (host.mesh?.hello().startedAt ?? 0);
    if (host.returns || (wasKeeper && members.some(({ hasFolder }) => !hasFolder))) this.#isKeeper = true;
    else if (host.isReady()) this.#isKeeper = !peers.links.some(isElder);
    return this.#isKeeper ?? false;
  }
}
