// Three `tablemesh serve` processes. One that dies is started again, as systemd or Kubernetes would.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

const command = fileURLToPath(new URL('dist/cli/main.js', import.meta.resolve('tablemesh/package.json')));
const running = new Set();
const addresses = [];

process.on('exit', () => {
  for (const member of running) member.kill();
});
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit());

async function start(at, secrets) {
  const name = `member-${at + 1}`;
  const env = {
    ...secrets,
    ...process.env,
    TABLEMESH_LISTEN: addresses[at] ?? '127.0.0.1:0',
    TABLEMESH_PEERS: addresses.join(),
  };
  const member = spawn(process.execPath, [command, 'serve', '--name', name, '--log-level', 'error', '--json'], {
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  running.add(member);
  member.once('exit', () => {
    running.delete(member);
    setTimeout(() => start(at, secrets), 1000);
  });
  const [line] = await once(member.stdout, 'data');
  addresses[at] = JSON.parse(line).address;
  console.log(`${name} (pid ${member.pid}) holds the sessions on ${addresses[at]}`);
}

/** Gives their addresses, between commas. */
export async function runMembers(secrets) {
  for (const at of [0, 1, 2]) await start(at, secrets);
  return addresses.join();
}
