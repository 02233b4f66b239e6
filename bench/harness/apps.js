import { startCluster } from '../../dist/cli/bench/cluster.js';
import { startNodeMember } from './member.js';

/** The application that is measured, then one on each of two replicas, which only check what they hold. */
export async function startApps(entrant, name) {
  const start = (setup) => startNodeMember(entrant.scope, name, { apart: entrant.peer === 'tablemesh-tls', ...setup });
  if (entrant.peer.startsWith('tablemesh')) {
    const first = await start();
    const peers = [await first.call('address')];
    return [first, await start({ peers }), await start({ peers })];
  }
  const { writer, replicas } = await startCluster(entrant, 3);
  return Promise.all([writer, ...replicas].map(async (member) => start({ redis: await member.call('found') })));
}
