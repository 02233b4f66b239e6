import { rendezvous } from '../../base/rendezvous.js';
import type { Runtime } from '../../base/runtime.js';
import type { Key } from '../../codec/entry.js';
import { compareText } from '../live-rows.js';

export type Strategy = 'round-robin' | 'random' | { key: Key };

export interface Candidate {
  readonly node: string;
  /** Tells apart the instances of one service on one node. A restart gives the same numbers again. */
  readonly seat: number;
}

/** Turns that are remembered. Past this the one used longest ago starts anew. */
const MAX_TURNS = 10_000;

/** Picks one instance for a call. */
export class Balancer {
  readonly #runtime: Runtime;
  /** For each group, the instance picked last. Not a counter, which would skip or repeat when instances come and go. */
  readonly #turns = new Map<string, string>();

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  /** `group` names the calls that take turns with each other. There is at least one candidate. */
  pick<Instance extends Candidate>(group: string, candidates: readonly Instance[], strategy: Strategy): Instance {
    const byLabel = new Map(candidates.map((instance) => [`${instance.seat} ${instance.node}`, instance]));
    return byLabel.get(this.#choose(group, [...byLabel.keys()], strategy)) as Instance;
  }

  #choose(group: string, labels: string[], strategy: Strategy): string {
    const any = (): string => labels[this.#runtime.randomId() % labels.length];
    if (strategy === 'random') return any();
    if (strategy !== 'round-robin') return rendezvous(labels, JSON.stringify(strategy.key)) as string;
    const last = this.#turns.get(group);
    labels.sort(compareText);
    const next = last === undefined ? any() : (labels.find((label) => label > last) ?? labels[0]);
    this.#turns.delete(group);
    this.#turns.set(group, next);
    if (this.#turns.size > MAX_TURNS) this.#turns.delete(this.#turns.keys().next().value as string);
    return next;
  }
}
