import { isOnSameHost } from '../base/process-identity.js';
import type { Cancel } from '../base/runtime.js';
import type { Link } from '../cluster/link.js';
import type { Profile } from '../codec/group-messages.js';
import type { Driver } from './driver.js';
import { keepsVote } from './membership.js';
import { isQuorum } from './raft/quorum.js';
import type { Self } from './self.js';

const LEAVE_MS = 1000;

/** A node that stops hands over the lead, and gives up its vote if the others can do without it. */
export class Departure {
  readonly #self: Self;
  readonly #driver: Driver;
  readonly #changed: () => void;
  readonly #waiting: (() => void)[] = [];
  #cancelLimit: Cancel | undefined;
  #cancelHook: Cancel | undefined;

  constructor(self: Self, driver: Driver, changed: () => void) {
    this.#self = self;
    this.#driver = driver;
    this.#changed = changed;
  }

  /** Calls `done` within a second. */
  begin(done: () => void): void {
    this.#self.isLeaving = true;
    this.#waiting.push(done);
    this.review();
    if (this.#waiting.length > 0) this.#cancelLimit ??= this.#self.host.runtime.after(LEAVE_MS, () => this.#end());
    this.#changed();
  }

  review(): void {
    if (!this.#self.isLeaving) this.#watchTermination();
    else if (this.#hasLeft()) this.#end();
  }

  stop(): void {
    this.#cancelHook?.();
    this.#end();
  }

  /** On this host the end of a process can be proved. Beyond it, a voter that SIGTERM ends would be missed for good. */
  #watchTermination(): void {
    const { host, state, peers } = this.#self;
    const isRemote = ({ status }: Link): boolean => !isOnSameHost(status?.process ?? '', host.process.name());
    if (state.raft?.isVoter && peers.links.some(isRemote)) {
      this.#cancelHook ??= host.process.atTermination((done) => this.begin(done));
    } else {
      this.#cancelHook?.();
      this.#cancelHook = undefined;
    }
  }

  #hasLeft(): boolean {
    const { raft, peers, leader } = this.#self;
    const { leadership } = this.#driver;
    if (!raft || peers.links.every((link) => peers.statuses.get(link)?.isLeaving)) return true;
    if (leadership) return !leadership.hasHeir;
    const { configurations, configuration } = raft.log;
    const isLinked = ({ run }: Profile): boolean => peers.isReachable(run);
    if (!raft.isVoter) return true;
    return leader === 0 ? !isQuorum(configurations, isLinked) : keepsVote(configuration, this.#self.profile, isLinked);
  }

  #end(): void {
    this.#cancelLimit?.();
    this.#cancelLimit = undefined;
    for (const done of this.#waiting.splice(0)) done();
  }
}
