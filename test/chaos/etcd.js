import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { openGate } from '../support/network.js';

/** One etcd on loopback, until this process exits. Gives its hosts. The nodes wait for it to answer. */
export async function runEtcd() {
  const gates = [await openGate(), await openGate()];
  for (const gate of gates) gate.close();
  const [client, peer] = gates.map(({ address }) => `http://${address}`);
  const folder = mkdtempSync(join(tmpdir(), 'tablemesh-etcd-'));
  const flags = [
    `--data-dir=${folder}`,
    `--listen-client-urls=${client}`,
    `--advertise-client-urls=${client}`,
    `--listen-peer-urls=${peer}`,
    `--initial-advertise-peer-urls=${peer}`,
    `--initial-cluster=default=${peer}`,
  ];
  const etcd = spawn('etcd', flags, { stdio: 'ignore', env: { ...process.env, ETCD_UNSUPPORTED_ARCH: process.arch } });
  process.on('exit', () => {
    etcd.kill('SIGKILL');
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  });
  await once(etcd, 'spawn');
  return [gates[0].address];
}
