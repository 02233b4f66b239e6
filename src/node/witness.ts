import { RESERVED } from '../base/limits.js';
import type { Engine } from './engine.js';
import type { RankedRows } from './ranked-rows.js';

/** Asks a node whether it still holds what its earlier runs acknowledged. With `true`, it first catches up to that. */
export const WITNESS_TOPIC = `${RESERVED}witness`;

/**
 * A node that restarted without a disk has forgotten its acknowledgements, until it has caught up with an arbiter of
 * atomic calls. Every node answers, since one with no `Atomic` acknowledges too.
 */
export function answerArbiters({ channels, replica }: Engine, rows: RankedRows): void {
  let remembers = replica.seen.size > 0;
  channels.handle(WITNESS_TOPIC, async (catchUp, { from }) => {
    if (catchUp === true && !remembers && (await rows.catchUpWith(from))) remembers = true;
    return remembers;
  });
}
