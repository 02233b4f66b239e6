import type { Consensus } from '../consensus/report.js';
import type { Health } from './health.js';

/** One account of the group for a whole cluster: the leader's own, else that of the first member with one. */
export function clusterConsensus(
  members: readonly { name: string; health: Health | undefined }[],
): Consensus | undefined {
  const views = members.flatMap(({ name, health }) => (health?.consensus ? { name, view: health.consensus } : []));
  const best =
    views.find(({ name, view }) => view.leader === name) ??
    views.find(({ view }) => view.leader !== undefined) ??
    views[0];
  return best?.view;
}
