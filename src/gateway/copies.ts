import { inQueue } from '../base/conditions.js';
import type { Link } from '../cluster/link.js';
import type { GatewayHost } from './host.js';
import type { Position } from './protocol.js';

/** Waits for the copies of what clients write, and knows how far their answers have got. */
export class Copies {
  /** What a client's next member must hold: this member's writes that were answered, and the group's. */
  held: Position[] = [];
  readonly #host: GatewayHost;

  constructor(host: GatewayHost) {
    this.#host = host;
  }

  /** Like a store's wait for its peers, but it never gives up on the last of them. */
  async made(patienceMs?: number): Promise<void> {
    const { engine, waits } = this.#host;
    const { origin, lastStamp: stamp } = engine.replica;
    const isHeld = (): true | undefined => {
      // A member that closes has no peers left, which must not pass for being alone.
      if (engine.stopped) engine.checkOpen();
      let isAlone = true;
      for (const { acked, link } of engine.replicator.peers.values()) {
        if (acked >= stamp) return true;
        isAlone &&= !(link as Link).isReady;
      }
      return isAlone || undefined;
    };
    engine.replicator.broadcast.askForAcksNow();
    await waits.spread(patienceMs);
    if (!isHeld()) await waits.until('A write', {}, inQueue('copies', isHeld));
    this.#raise(origin, stamp);
  }

  /** This member's tables show the answers of the group so far. */
  answered(): void {
    const { group, replica } = this.#host.engine;
    const { origin } = group.self.state;
    this.#raise(origin, replica.seen.get(origin));
  }

  #raise(origin: number, stamp: number): void {
    const others = this.held.filter((position) => position.origin !== origin || position.stamp > stamp);
    if (stamp > 0 && !others.some((position) => position.origin === origin))
      this.held = [...others.slice(-2), { origin, stamp }];
  }
}
