import { majorityOf } from '../../base/majority.js';
import { hostOf, WITNESS_TOPIC } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import { onlinePeers } from '../majority.js';
import type { Term } from './term.js';

/** For each online node, whether it holds what its earlier runs acknowledged. It never rejects. */
function ask(node: TablemeshNode, catchUp: boolean, timeoutMs: number): Promise<boolean[]> {
  const options = { timeoutMs, priority: 'high' } as const;
  return Promise.all(
    [node.name, ...onlinePeers(node)].map((name) =>
      node.channels.request(name, WITNESS_TOPIC, catchUp, options).then(
        (answer) => answer === true,
        () => false,
      ),
    ),
  );
}

/** For an arbiter that holds all that was decided: makes witnesses of the nodes that started without a disk. */
export async function vouch(node: TablemeshNode): Promise<void> {
  await ask(node, true, 2 * hostOf(node).settings.heartbeatMs);
}

/**
 * Catches up, and gives whether this node then holds all that earlier arbiters answered. Those answers lie on a
 * majority, so it must have asked so many witnesses that no majority can do without them, or else every node.
 */
export async function inherit(term: Term, hasHistory: () => boolean): Promise<boolean> {
  const { node, host } = term;
  const { expectedNodes = 1 } = node;
  let isSteady = true;
  const changed = (): void => {
    isSteady = false;
  };
  node.on('nodeup', changed).on('nodedown', changed);
  try {
    const answers = await term.awaiting(ask(node, false, host.settings.downAfterMs));
    await term.awaiting(node.catchUp()).catch(changed);
    term.check();
    const majority = majorityOf(node);
    if (!isSteady || answers.length < majority) return false;
    return (
      answers.length >= expectedNodes || answers.filter(Boolean).length > expectedNodes - majority || !hasHistory()
    );
  } finally {
    node.off('nodeup', changed).off('nodedown', changed);
  }
}
