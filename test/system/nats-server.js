import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { natsTransport } from 'tablemesh/nats';
import { onTestFinished } from 'vitest';
import { freePort } from '../support/network.js';
import { linked, openNode, SECRET, scratchFolder } from '../support/nodes.js';

/** A real nats-server on loopback, until the test ends. `config` is more lines for its file. */
export async function startNats(config = '') {
  const address = `127.0.0.1:${await freePort()}`;
  const file = join(scratchFolder(), 'nats.conf');
  const configure = (lines) => writeFileSync(file, `listen: "${address}"\n${lines}\n`);
  configure(config);
  let child;
  let opened = 0;
  const server = {
    address,
    output: '',
    start() {
      child = spawn('nats-server', ['-c', file], { stdio: ['ignore', 'ignore', 'pipe'] });
      server.output = '';
      return new Promise((resolve, reject) => {
        child.on('error', reject).on('close', () => reject(new Error(server.output)));
        child.stderr.on('data', (text) => {
          server.output += text;
          if (server.output.includes('Server is ready')) resolve();
        });
      });
    },
    /** Takes effect at the next start, or on SIGHUP. */
    configure,
    signal: (name) => child.kill(name),
    async kill() {
      if (child.kill('SIGKILL')) await once(child, 'exit');
    },
    /** The first node has nobody to wait for. */
    open({ nats, ...options } = {}) {
      const transport = natsTransport({ servers: address, ...nats });
      return openNode({ secret: SECRET, transport, joinTimeoutMs: opened++ === 0 ? 1 : 30_000, ...options });
    },
    /** Nodes named a, b, c…, once each has a link to each. */
    async cluster(size, options) {
      const nodes = [];
      for (let index = 0; index < size; index++) {
        nodes.push(server.open({ name: String.fromCharCode(97 + index), ...options }));
        await nodes[index].ready();
      }
      await linked(...nodes);
      return nodes;
    },
  };
  onTestFinished(server.kill);
  await server.start();
  return server;
}
