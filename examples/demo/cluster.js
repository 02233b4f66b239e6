import { randomBytes } from 'node:crypto';
import { NodeProcess } from './node-process.js';

/** Starts the demo's processes, and sees that none outlives it. */
export class Cluster {
  #options = {
    cluster: `demo-${randomBytes(4).toString('hex')}`,
    secret: randomBytes(24).toString('base64url'),
    listen: '127.0.0.1:0',
  };
  #table;
  #processes = [];
  #ended = false;

  constructor(table) {
    this.#table = table;
  }

  /** Resolves once the node is ready. It writes `rows` before it has met a peer. */
  async start(name, { through, rows = [] } = {}) {
    if (this.#ended) throw new Error('The demo has ended.');
    const node = new NodeProcess(name);
    this.#processes.push(node);
    const options = { ...this.#options, name, peers: through ? [through.address] : undefined };
    node.address = await node.call('start', options, this.#table, rows);
    return node;
  }

  async killAll() {
    this.#ended = true;
    await Promise.all(this.#processes.map((node) => node.kill()));
  }
}
