import { messageOf } from '../base/error.js';
import type { Runtime } from '../base/runtime.js';
import type { SearchFault } from '../cluster/joining.js';
import type { Mesh } from '../cluster/mesh.js';
import type { Choice } from './discovery.js';
import { elsewhere } from './network.js';
import { Search, type Searcher } from './search.js';

/** All of a node's strategies, side by side. One that fails does not hold up another. */
export class Searches {
  readonly #searches: readonly Search[];
  readonly #advertises: boolean;

  constructor(
    choices: readonly Choice[],
    node: Searcher,
    runtime: Runtime,
    found: (addresses: readonly string[], complete: boolean) => void,
  ) {
    this.#advertises = node.address !== node.listen;
    const complete = (): boolean => this.#searches.every((search) => search.complete);
    this.#searches = choices.map(({ strategy, reason }) => {
      const { listen, address } = node;
      if (reason) node.log.info('Chose a discovery strategy', { strategy: strategy.name, reason, listen, address });
      return new Search(strategy, node, runtime, (addresses) => found(addresses, complete()));
    });
  }

  *problems(mesh: Mesh): Generator<`${'discovery' | 'peers'}: ${string}`> {
    for (const { problem, doubt } of this.#searches) {
      if (problem) yield `discovery: ${problem}`;
      else if (doubt && !this.#reaches(mesh, doubt.others)) yield `discovery: ${doubt.reason}`;
    }
    const silence = mesh.established && this.#silence(mesh);
    if (silence) yield `peers: ${silence}`;
  }

  get fault(): SearchFault | undefined {
    if (this.#searches.some(({ problem, hasAnswered }) => hasAnswered && !problem)) return undefined;
    const isFailing = this.#searches.every(({ problem }) => problem);
    return {
      isFailing,
      reason: isFailing ? `Discovery by ${this.#searches[0].problem}` : 'Discovery has not answered.',
    };
  }

  names(address: string, goodbyeAt = -Infinity): boolean {
    return this.#searches.some((search) => search.names(address, goodbyeAt));
  }

  async stop(): Promise<void> {
    await Promise.all(this.#searches.map((search) => search.stop()));
  }

  /** With no link, an address that was reached leads back here: as meant behind NAT, and by chance behind a balancer. */
  #reaches({ links, dialer }: Mesh, addresses: readonly string[]): boolean {
    const unreached = new Set(dialer.unreached.map(({ address }) => address));
    return (links.size > 0 || this.#advertises) && addresses.some((address) => !unreached.has(address));
  }

  /** The workers of one host reach each other even when a firewall cuts all of them off. */
  #silence({ links, dialer }: Mesh): string | undefined {
    const silent = dialer.unreached.filter(
      ({ address, seed, error }) => error && !seed && this.names(address, dialer.goodbyeAt(address)),
    );
    if (silent.length === 0 || elsewhere(Array.from(links.values(), ({ address }) => address)).length > 0)
      return undefined;
    const first = links.size === 0 ? silent[0] : silent.find(({ address }) => elsewhere([address]).length > 0);
    const who = links.size === 0 ? 'alone, since no node' : 'cut off from other hosts, since no node there';
    return first && `${who} that discovery names answers. ${first.address}: ${messageOf(first.error)}`;
  }
}
