import { messageOf } from '../base/error.js';
import type { Runtime } from '../base/runtime.js';
import type { Mesh } from '../cluster/mesh.js';
import type { Choice } from './discovery.js';
import { Search, type Searcher } from './search.js';

/** All of a node's strategies, side by side. One that fails does not hold up another. */
export class Searches {
  readonly #searches: readonly Search[];

  constructor(
    choices: readonly Choice[],
    node: Searcher,
    runtime: Runtime,
    found: (addresses: readonly string[], complete: boolean) => void,
  ) {
    const complete = (): boolean => this.#searches.every((search) => search.complete);
    this.#searches = choices.map(({ strategy, reason }) => {
      const { listen, address } = node;
      if (reason) node.log.info('Chose a discovery strategy', { strategy: strategy.name, reason, listen, address });
      return new Search(strategy, node, runtime, (addresses) => found(addresses, complete()));
    });
  }

  *problems({ established, links, dialer }: Mesh): Generator<`${'discovery' | 'peers'}: ${string}`> {
    for (const { problem } of this.#searches) if (problem) yield `discovery: ${problem}`;
    if (!established || links.size > 0) return;
    const silent = dialer.unreached.find(
      ({ address, seed, error }) => error && !seed && this.#searches.some((search) => search.names(address)),
    );
    if (silent)
      yield `peers: alone, since no node that discovery names answers. ${silent.address}: ${messageOf(silent.error)}`;
  }

  async stop(): Promise<void> {
    await Promise.all(this.#searches.map((search) => search.stop()));
  }
}
