import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const COMMAND = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

/** Starts a busy cluster with the dataset's rows, and `tablemesh dashboard` beside it. It runs until it is interrupted. */
export async function showDashboard({ cluster, dataset, say }) {
  const first = await cluster.start('web-1', { rows: dataset.rows, expectedNodes: 4 });
  const nodes = [first];
  for (const name of ['web-2', 'web-3', 'worker-1'])
    nodes.push(await cluster.start(name, { through: first, expectedNodes: 4 }));
  for (const node of nodes) await node.call('openShop');
  const peers = nodes.map(({ address }) => address).join();
  const env = { ...process.env, ...cluster.environment };
  const dashboard = spawn(process.execPath, [COMMAND, 'dashboard', '--peers', peers], {
    env,
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  cluster.keep(dashboard);
  say(nodes.map(({ name, pid }) => `${name} is process ${pid}`).join(', '));
  createInterface(dashboard.stdout).once('line', (url) =>
    say(`Open ${url} and kill one of them, if you like. Ctrl-C stops all.`),
  );
  await once(dashboard, 'exit');
  throw new Error('The dashboard has ended.');
}
