import type { Runtime } from '../base/runtime.js';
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

  problems(): `discovery: ${string}`[] {
    return this.#searches.flatMap(({ problem }) => (problem ? [`discovery: ${problem}` as const] : []));
  }

  async stop(): Promise<void> {
    await Promise.all(this.#searches.map((search) => search.stop()));
  }
}
