import type { TablemeshError } from '../base/error.js';
import { majorityOf } from '../base/majority.js';
import { hostOf, type NodeHost } from '../node/host.js';
import type { TablemeshNode } from '../node/node.js';
import type { Lock, Permits } from './coordinator.js';
import { Lease } from './lease.js';
import { noQuorum, onlinePeers } from './majority.js';

const SUBJECT = 'A singleton or partition';

/** Without a coordinator: a lease that lasts while a majority of `expectedNodes` confirms this node's heartbeats. */
export class MeshPermits implements Permits {
  lease: Lease | undefined;
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #changed: () => void;

  constructor(node: TablemeshNode, changed: () => void) {
    this.#node = node;
    this.#host = hostOf(node);
    this.#changed = changed;
    node.on('nodedown', () => {
      const outnumbered = this.#outnumbered();
      if (outnumbered) this.lease?.end(outnumbered);
    });
    if (majorityOf(node) === 1) this.#beginOnceFound();
  }

  get refusal(): TablemeshError | undefined {
    return this.lease?.held ? undefined : (this.#outnumbered() ?? this.lease?.reason);
  }

  /** Counts from before the heartbeat leaves, so the lease ends before any peer's wait for the next one does. */
  renew(): void {
    if (majorityOf(this.#node) === 1 || this.#outnumbered()) return;
    const { downAfterMs } = this.#host.settings;
    const endsAt = this.#host.runtime.monotonic() + downAfterMs;
    this.#node.flush({ acks: 'majority', timeoutMs: downAfterMs }).then(
      () => this.#extend(endsAt),
      () => {},
    );
  }

  /** The claims in the table are all the lock there is. */
  async lock(): Promise<Lock> {
    return { token: undefined, release: async () => {} };
  }

  async close(): Promise<void> {}

  /** A node that the others join through is ready at once when it restarts, before they have dialled it again. */
  #beginOnceFound(): void {
    const begin = (): void => this.#extend(Infinity);
    const beginSoon = (): void => {
      this.#host.runtime.after(onlinePeers(this.#node).length > 0 ? 0 : 3 * this.#host.settings.heartbeatMs, begin);
      this.#node.once('nodeup', begin);
    };
    if (this.#host.peers?.returns) this.#node.ready().then(beginSoon, () => {});
    else begin();
  }

  #extend(endsAt: number): void {
    if (this.lease?.held) {
      this.lease.extend(endsAt);
    } else if (!this.#outnumbered()) {
      const lapse = (): TablemeshError => noQuorum(this.#node, SUBJECT, 'too few of them answer');
      this.lease = new Lease(this.#host.runtime, endsAt, lapse, this.#changed);
      this.#changed();
    }
  }

  #outnumbered(): TablemeshError | undefined {
    const online = onlinePeers(this.#node).length + 1;
    return online < majorityOf(this.#node) ? noQuorum(this.#node, SUBJECT, `this one sees ${online}`) : undefined;
  }
}
