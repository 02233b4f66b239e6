import { codeOf, messageOf } from '../base/error.js';
import type { Log } from '../base/log.js';
import type { Cancel, Runtime } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import type { Target } from './dialer.js';
import type { Link } from './link.js';
import type { Mesh } from './mesh.js';

/** Why a node cannot tell whether others run: its discovery or transport is failing, or has yet to answer. */
export interface SearchFault {
  readonly reason: string;
  readonly isFailing: boolean;
}

export interface JoiningHost {
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly log: Log;
  readonly mesh: Mesh;
  /** Those of the `peers` option that are known to name this node. */
  readonly ownPeers: readonly string[];
  /** A node that is ready, and no older than this one, has given it all that it held. */
  readonly isVouched: boolean;
  /** The members that may hold later writes than this node and its peers, if there are any. */
  readonly missing: string | undefined;
  /** Whether this node holds all that the peer held when they linked, or when that became ready. */
  hasPulled(link: Link): boolean;
  searchFault(): SearchFault | undefined;
  changed(): void;
}

type Limit = 'joinTimeoutMs' | 'awaitMembersMs' | 'awaitPeersMs';

function isRefusal(error: unknown): boolean {
  return codeOf(error) === 'AUTH_FAILED' || codeOf(error) === 'PROTOCOL_MISMATCH';
}

function describe({ address, error }: Target): string {
  return `${address}: ${error ? messageOf(error) : 'no answer'}`;
}

/** Decides when a starting node has joined its cluster, is alone, or is not wanted. */
export class Joining {
  /** Discovery may yet name other nodes. */
  searching: boolean;
  readonly #host: JoiningHost;
  readonly #mesh: Mesh;
  readonly #passed = new Set<Limit>();
  #cancels: Cancel[] = [];
  #isSeed: boolean;
  /** It has all that one of its `peers`, or a node that is ready, held. */
  #hasReached = false;
  /** It waits without a limit, for its discovery or for one of its `peers`. */
  #isCutOff = false;
  #mostLinks = 0;
  #warnedOf: string | undefined;

  constructor(host: JoiningHost, searching: boolean) {
    this.#host = host;
    this.#mesh = host.mesh;
    this.searching = searching;
    this.#isSeed = host.ownPeers.length > 0;
    this.restart();
  }

  /** A peer went in the middle of the join. It, or another, gets the full time to answer. */
  interrupted(link: Link, synced: boolean): void {
    // Or a newcomer that restarts over and over would keep every other from starting.
    if (link.isReady || (!synced && this.#mesh.links.size === 0)) this.restart();
  }

  restart(): void {
    const { runtime, settings } = this.#host;
    this.stop();
    this.#passed.clear();
    // Equal limits share a timer, so that none is seen to have passed without the others.
    const limits: Limit[] = ['joinTimeoutMs', 'awaitMembersMs', 'awaitPeersMs'];
    const delays = [...new Set(limits.map((limit) => settings[limit]))].filter(Number.isFinite);
    this.#cancels = delays.map((delayMs) =>
      runtime.after(delayMs, () => {
        for (const limit of limits) if (settings[limit] === delayMs) this.#passed.add(limit);
        this.#host.changed();
      }),
    );
  }

  stop(): void {
    for (const cancel of this.#cancels) cancel();
  }

  /** It has yet to hear from discovery, or from an address that it was given. */
  get looking(): boolean {
    return !this.#passed.has('joinTimeoutMs') && (this.searching || this.#untried);
  }

  /** It is not among its own `peers`, and has caught up with neither one of them nor a node that is ready. */
  get stranded(): boolean {
    this.#hasReached ||= this.#host.isVouched || this.#sources.some((link) => this.#host.hasPulled(link));
    return !this.#mayFound && !this.#hasReached;
  }

  /** What it waits for beyond the usual, as a sentence. */
  get obstacle(): string | undefined {
    const { dialer, links } = this.#mesh;
    if (this.#host.isVouched) return undefined;
    const joining = [...links.values()].filter(({ isReady }) => !isReady);
    const fault = dialer.seeds.length === 0 ? this.#host.searchFault() : undefined;
    if (fault && !this.#passed.has(fault.isFailing ? 'awaitPeersMs' : 'awaitMembersMs'))
      return `It cannot look for other nodes. ${fault.reason} To start alone, without their rows, give joinTimeoutMs.`;
    if (!this.#passed.has('awaitPeersMs')) {
      const way = 'To start alone, without their rows, give joinTimeoutMs or list this node among its own peers.';
      if (this.stranded && this.#sources.length === 0)
        return `None of its peers has answered. ${describe(dialer.seeds[0])} ${way}`;
      const other = !this.#mayFound && joining.find(({ status }) => status?.stranded);
      if (other) return `It has reached ${other.name}, but none of that node's peers has answered. ${way}`;
      const ahead = joining.find(({ status }) => status?.catchingUp);
      if (ahead) return `It waits for ${ahead.name}, which is catching up with the cluster.`;
    }
    if (this.#passed.has('awaitMembersMs')) return undefined;
    if (this.#host.missing) return `It waits for ${this.#host.missing}, which may hold later writes.`;
    const busy = this.#busy;
    return busy && `It waits for a node that runs, but does not answer. ${describe(busy)}`;
  }

  /** Whether the join is over. Throws if the peers refused this node. */
  over(): boolean {
    const { links, admission, dialer } = this.#mesh;
    const isFailing = this.#host.searchFault()?.isFailing ?? false;
    // Once it can reach the others, they get the full time.
    const wasCutOff = this.#isCutOff;
    this.#isCutOff = isFailing || (this.stranded && this.#host.settings.awaitPeersMs === Infinity);
    // So do those that are slow to answer, while ever more of the rest do: it may be this machine that is busy.
    const isSlow =
      links.size > this.#mostLinks &&
      this.#passed.has('joinTimeoutMs') &&
      !this.#passed.has('awaitPeersMs') &&
      (this.#untried || this.#busy);
    this.#mostLinks = Math.max(this.#mostLinks, links.size);
    if ((wasCutOff && !this.#isCutOff) || (isSlow && !this.#host.isVouched)) this.restart();
    for (const link of links.values()) if (!this.#host.hasPulled(link)) return false;
    // Also one whose hello is still to come: it will judge this node's claim to its name as that of a newcomer.
    if (admission.pending.some((link) => !link.hello?.client)) return false;
    const late = this.#passed.has('joinTimeoutMs');
    const { unreached } = dialer;
    if (links.size === 0) {
      const refused = unreached.filter(({ error }) => isRefusal(error));
      const allRefused = !this.searching && refused.length === unreached.length;
      if (refused.length > 0 && (late || allRefused)) throw refused[0].error;
    }
    const { obstacle } = this;
    if (obstacle) {
      if (late && obstacle !== this.#warnedOf) this.#host.log.warn('The node is not ready yet', { reason: obstacle });
      if (late) this.#warnedOf = obstacle;
      return false;
    }
    if (this.#untried && !this.#passed.has(this.#host.isVouched ? 'joinTimeoutMs' : 'awaitPeersMs')) return false;
    // Nodes that start together may find each other before any finds the cluster, which holds the rows.
    if (links.size > 0) return late || !this.searching || [...links.values()].some(({ isReady }) => isReady);
    if (!this.searching && unreached.length === 0) return true;
    if (late)
      this.#host.log.warn('No peer answered. Starting alone, and still dialling', {
        tried: unreached.slice(0, 5).map(describe),
      });
    return late;
  }

  /** It has no `peers`, or is one of them: somebody has to be the first. */
  get #mayFound(): boolean {
    const { dialer, origin } = this.#mesh;
    this.#isSeed ||= dialer.seeds.some((seed) => seed.origin === origin);
    return this.#isSeed || dialer.seeds.length === 0;
  }

  /** A process that takes the connection, and does not answer. */
  get #busy(): Target | undefined {
    return this.#mesh.dialer.unreached.find(({ error }) => codeOf(error) === 'TIMEOUT');
  }

  get #sources(): Link[] {
    const { dialer, links } = this.#mesh;
    return [...links.values()].filter(
      ({ isReady, origin }) => isReady || dialer.seeds.some((seed) => seed.origin === origin),
    );
  }

  /** Until a node that is ready has vouched, an address that is still to be dialled counts too. */
  get #untried(): boolean {
    const { isVouched } = this.#host;
    return this.#mesh.dialer.unreached.some(({ failures, dialling }) => failures === 0 && (dialling || !isVouched));
  }
}
