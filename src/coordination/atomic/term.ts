import { TablemeshError } from '../../base/error.js';
import { majorityOf } from '../../base/majority.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';

/** Thrown wherever an arbiter finds that it is one no longer. */
export class TermOver extends TablemeshError {
  constructor() {
    super('ABORTED', 'This node is no longer the arbiter. The call may have taken effect.');
  }
}

/** How many nodes are online, this one included. */
export function onlineCount(host: NodeHost): number {
  return 1 + (host.peers?.count() ?? 0);
}

/** One run of the arbiter's task. Whatever waits in it throws {@link TermOver} when it ends. */
export class Term {
  readonly node: TablemeshNode;
  readonly host: NodeHost;
  readonly #signal: AbortSignal;

  /** Asking `signal` asks the lease. */
  constructor(node: TablemeshNode, signal: AbortSignal) {
    this.node = node;
    this.host = hostOf(node);
    this.#signal = signal;
  }

  /** Nobody else can have become the arbiter by the time that this returns. */
  check(): void {
    if (this.#signal.aborted || this.host.life.closing) throw new TermOver();
  }

  async until(isSo: () => boolean): Promise<void> {
    await this.host.waits.until('The arbiter', {}, () => {
      this.check();
      return isSo() || undefined;
    });
  }

  async awaiting<Result>(work: Promise<Result>): Promise<Result> {
    let isSettled = false;
    const settled = (): void => {
      isSettled = true;
      this.host.waits.recheck();
    };
    work.then(settled, settled);
    await this.until(() => isSettled);
    return work;
  }

  /** Resolves once any later arbiter is sure to find this node's writes so far. */
  safe(): Promise<void> {
    const { expectedNodes } = this.node;
    const holders = this.host.waits.flushed(1);
    this.host.rankedRows.send();
    return this.until(() => {
      const online = onlineCount(this.host);
      const needed = expectedNodes ? majorityOf({ expectedNodes: Math.max(expectedNodes, online) }) : online;
      return (holders() ?? 0) >= needed;
    });
  }
}
