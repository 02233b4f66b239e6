import { randomBytes } from 'node:crypto';
import { NodeProcess } from './node-process.js';

/** Starts the demo's processes, and sees that none outlives it. */
export class Cluster {
  #options = {
    cluster: 'demo',
    secret: randomBytes(24).toString('base64url'),
    listen: '127.0.0.1:0',
  };
  #table;
  #folder;
  #processes = [];
  #ended = false;

  /** A node that is killed as it makes a link leaves a socket file, so `folder` is the `TMPDIR` of them all. */
  constructor(table, folder) {
    this.#table = table;
    this.#folder = folder;
  }

  /** What a command needs to reach the cluster. */
  get environment() {
    return { TABLEMESH_CLUSTER: this.#options.cluster, TABLEMESH_SECRET: this.#options.secret, TMPDIR: this.#folder };
  }

  /** Ends that process with the nodes. */
  keep(child) {
    if (this.#ended) child.kill();
    else this.#processes.push(child);
  }

  /** Resolves once the node is ready. It writes `rows` before it has met a peer. */
  async start(name, { through, rows = [], expectedNodes } = {}) {
    if (this.#ended) throw new Error('The demo has ended.');
    const node = new NodeProcess(name, this.#folder);
    this.#processes.push(node);
    const options = { ...this.#options, name, expectedNodes, peers: through ? [through.address] : undefined };
    node.address = await node.call('start', options, this.#table, rows);
    return node;
  }

  async killAll() {
    this.#ended = true;
    await Promise.all(this.#processes.map((node) => node.kill()));
  }
}
