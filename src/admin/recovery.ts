import { TablemeshError } from '../base/error.js';
import { consensusOf } from '../consensus/report.js';
import { listNames } from '../disk/restore-choice.js';
import type { AdminHost } from './host.js';
import type { Recovered, Recovery, Request } from './protocol.js';
import { overviewOf } from './status.js';

export async function recoveryOf(host: AdminHost, { timeoutMs }: Request<'recovery'>): Promise<Recovery> {
  await host.node.ready({ timeoutMs });
  const [, ...others] = (await overviewOf(host)).members;
  const { group } = host.engine;
  const own = consensusOf(group);
  const leaderless = others.flatMap(({ name, address, vitals }) => {
    const theirs = vitals?.health.consensus;
    return theirs && theirs.leader === undefined ? { name, address, missing: theirs.missing } : [];
  });
  return {
    leader: own?.leader,
    hasGroup: Boolean(own?.voters.length),
    standsAside: group.succession.standsAside,
    // A member that needs no group itself, as `serve` does not, waits for nobody. Its peers may.
    missing: own?.missing ?? [...new Set(leaderless.flatMap(({ missing }) => missing))],
    leaderless: leaderless.map(({ name, address }) => ({ name, address })),
  };
}

export async function recover(
  { node, engine: { group } }: AdminHost,
  { missing: shown, timeoutMs }: Request<'recover'>,
): Promise<Recovered> {
  const before = consensusOf(group);
  if (before?.leader !== undefined) return { recovered: false, leader: before.leader, missing: [], refusal: undefined };
  const unseen = before?.missing.filter((name) => !shown.includes(name)) ?? [];
  if (unseen.length > 0) {
    throw new TablemeshError(
      'REJECTED',
      `More nodes have gone missing meanwhile: ${listNames(unseen)}. Nothing was changed. Run the command again.`,
    );
  }
  const { missing } = await node.recover({ timeoutMs });
  const leader = consensusOf(group)?.leader;
  return { recovered: true, leader, missing: [...new Set([...shown, ...missing])], refusal: group.shortfall };
}
