import { codeOf, messageOf, TablemeshError } from '../../base/error.js';
import { RESERVED } from '../../base/limits.js';
import type { WaitOptions } from '../../base/wait.js';
import { hostOf } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';

/** A change that is put to the vote. `value` is `undefined` for a delete. */
export interface Proposal {
  readonly key: string;
  readonly value: unknown;
  /** The version of the last change before it. A voter judges the config as of that one. */
  readonly base: number;
}

/** Resolves to the reason against a change, if there is one. Never rejects. */
type Voter = (proposal: Proposal, from: string) => Promise<string | undefined>;

const TOPIC = `${RESERVED}config:vote`;

async function objection(voters: Iterable<Voter>, proposal: Proposal, from: string): Promise<string | undefined> {
  const reasons = await Promise.all(Array.from(voters, (voter) => voter(proposal, from)));
  return reasons.find((reason) => reason !== undefined);
}

/** The validators of a node's Config objects, all of which have a say. */
export function votersOf(node: TablemeshNode): Set<Voter> {
  return hostOf(node).shared('config voters', () => {
    const voters = new Set<Voter>();
    node.channels.handle<Proposal>(TOPIC, (proposal, { from }) => objection(voters, proposal, from));
    return voters;
  });
}

function rejected({ key }: Proposal, by: string, reason: string): TablemeshError {
  return new TablemeshError(
    'REJECTED',
    `${JSON.stringify(by)} refused the change to ${JSON.stringify(key)}: ${reason}`,
  );
}

export async function askSelf(node: TablemeshNode, proposal: Proposal): Promise<void> {
  const reason = await objection(votersOf(node), proposal, node.name);
  if (reason !== undefined) throw rejected(proposal, node.name, reason);
}

/** Resolves to the number of online peers that agreed in time, and rejects at the first veto. */
export async function askPeers(node: TablemeshNode, proposal: Proposal, options: WaitOptions): Promise<number> {
  const ask = async (peer: string): Promise<boolean> => {
    let reason: string | undefined;
    try {
      reason = await node.channels.request(peer, TOPIC, proposal, options);
    } catch (error) {
      // A node that has no Config has nothing against it, and holds the table like any other.
      if (codeOf(error) === 'NO_HANDLER') return true;
      if (codeOf(error) !== 'HANDLER_FAILED') return false;
      reason = messageOf(error);
    }
    if (reason !== undefined) throw rejected(proposal, peer, reason);
    return true;
  };
  return (await Promise.all((hostOf(node).peers?.names() ?? []).map(ask))).filter(Boolean).length;
}
