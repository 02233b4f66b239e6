import { setTimeout as sleep } from 'node:timers/promises';
import { startCluster } from '../../dist/cli/bench/cluster.js';
import { counted } from '../report/numbers.js';
import { BULK_ROWS, PAUSE_BOUNDS, watched } from './bulk.js';

export const pauses = {
  title: 'Pauses of the event loop',
  quick: true,
  rows: BULK_ROWS,
  peers: ['tablemesh'],
  measures: {
    audit: { label: 'longest pause serving an audit', unit: 'ms' },
    compaction: { label: 'longest pause in a compaction', unit: 'ms' },
    expiry: { label: 'longest pause in a mass expiry', unit: 'ms' },
    clear: { label: 'longest pause of a writer whose peer clears the table', unit: 'ms' },
  },
  targets: ['audit', 'compaction', 'expiry', 'clear'].map((measure) => ({ measure, ...PAUSE_BOUNDS })),
  async run({ rows: count, compare }) {
    const at = counted(count, 'rows');

    await compare({ at }, async ({ scope, start }) => {
      const source = await start(scope);
      const address = await source.call('found');
      await source.call('load', { count });
      const auditor = await start(scope, { auditMs: 1000 });
      await auditor.call('join', { address });
      await auditor.call('check', { count });
      await auditor.call('audited');
      return async () => ({ audit: (await watched([source], () => auditor.call('audited'))).pause });
    });

    await compare({ at }, async ({ scope, start }) => {
      const member = await start(scope, { node: { dataDir: scope.folder() } });
      await member.call('found');
      await member.call('load', { count });
      await member.call('compact', { count }); // one that the load began may not hold every row
      return async () => {
        const compaction = await member.call('compact', { count });
        await member.call('check', { count });
        return { compaction };
      };
    });

    await compare({ at }, async ({ scope, start }) => {
      const member = await start(scope);
      await member.call('found');
      return async () => ({ expiry: await member.call('expire', { count }) });
    });

    await compare({ at }, async (entrant) => {
      const { writer, replicas } = await startCluster(entrant, 2);
      return async () => {
        await writer.call('load', { count });
        const clear = () =>
          Promise.all([replicas[0].call('writeUntilCleared', { count }), sleep(50).then(() => writer.call('remove'))]);
        return { clear: (await watched(replicas, clear)).pause };
      };
    });
  },
};
