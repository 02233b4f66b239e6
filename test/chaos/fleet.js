import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { NodeProcess } from '../cluster/processes.js';
import { openGate } from '../support/network.js';
import { SECRET } from '../support/nodes.js';
import { openValve } from './valve.js';

export const SETTINGS = { nodes: 5, tombstoneMs: 1500 };
/** For whatever must come about by itself. */
export const PATIENCE_MS = 300_000;

/** Five nodes in processes of their own, each of which reaches each other one through a gate. */
export class Fleet {
  /** What no fault explains: a process that ended by itself, a call that failed, an error in a log. */
  failures = [];
  folder = mkdtempSync(join(tmpdir(), 'tablemesh-chaos-'));
  hosts = Array.from({ length: SETTINGS.nodes }, (_, index) => ({
    name: `n${index}`,
    dataDir: join(this.folder, `n${index}`),
    /** It may be given writes. */
    serving: false,
  }));
  /** A sixth, which runs only in a surge. It dials the others, and they do not know its address. */
  spare = { name: 'spare', dataDir: join(this.folder, 'spare'), serving: false };
  #ways = [];
  #nowhere;
  #options;

  /** `options` take the place of the usual ones of each node. */
  constructor(options) {
    this.#options = options;
  }

  async open() {
    this.#nowhere = await openGate();
    for (const from of [...this.hosts, this.spare]) {
      for (const to of this.hosts.filter((host) => host !== from)) {
        const gate = await openGate();
        this.#ways.push({ from, to, gate, valve: await openValve(gate.address) });
      }
    }
    await Promise.all(this.hosts.map((host) => this.start(host)));
    await this.linked();
  }

  /** Resolves once its port is open. It takes writes from then on, ready or not, unless `serving` is false. */
  async start(host, serving = true) {
    const run = new NodeProcess();
    host.run = run;
    run.ended.then((how) => {
      if (!run.stopped) this.failures.push(`${host.name} ended by itself: ${how}`);
      for (const line of run.lines) {
        if (line.level === 'error' || /Malformed/.test(line.reason)) this.failures.push(JSON.stringify(line));
      }
    });
    await this.setClock(host, host.skewMs ?? 0);
    const address = await run.run(
      async (context, options) => {
        context.open(options);
        const { node } = context;
        while (!node.address) {
          if (!node.isOnline(node.id)) await node.ready();
          await new Promise((resolve) => setTimeout(resolve, 10));
        }
        return node.address;
      },
      {
        name: host.name,
        secret: SECRET,
        dataDir: host.dataDir,
        peers: this.#ways.filter(({ from }) => from === host).map(({ valve }) => valve.address),
        advertise: this.#nowhere.address,
        expectedNodes: SETTINGS.nodes,
        tombstoneMs: SETTINGS.tombstoneMs,
        heartbeatMs: 200,
        downAfterMs: 1000,
        ...this.#options,
      },
    );
    this.#lead(host, address);
    host.serving = serving;
  }

  setClock(host, skewMs) {
    host.skewMs = skewMs;
    return host.run.run((context, skewMs) => void Object.assign(context, { skewMs }), skewMs);
  }

  async kill(host, signal = 'SIGKILL') {
    host.serving = false;
    host.run.stopped = true;
    this.#lead(host, undefined);
    host.run.signal(signal);
    await host.run.ended;
  }

  async close(host) {
    host.serving = false;
    await host.run.run(({ node }) => node.close({ timeoutMs: 2000 })).catch((error) => this.failed(error));
    await this.kill(host);
  }

  /** A timeout, and a process or node that is gone, are what faults cause. */
  failed(error) {
    if (!['TIMEOUT', 'ENDED', 'CLOSED'].includes(error.code)) this.failures.push(`${error.code}: ${error.message}`);
  }

  /** The gates, in both directions, between two groups of hosts. */
  between(side, otherSide = this.hosts.filter((host) => !side.includes(host))) {
    const crosses = (from, to) => side.includes(from) && otherSide.includes(to);
    return this.#ways.filter(({ from, to }) => crosses(from, to) || crosses(to, from)).map(({ gate }) => gate);
  }

  /** Nothing that `senders` send reaches `receivers`, who are still heard, until the result is called. */
  mute(senders, receivers) {
    const resumes = this.#ways.flatMap(({ from, to, valve }) => {
      if (senders.includes(from) && receivers.includes(to)) return valve.stop('out');
      return senders.includes(to) && receivers.includes(from) ? valve.stop('back') : [];
    });
    return () => {
      for (const resume of resumes) resume();
    };
  }

  each(action, ...args) {
    return Promise.all(this.hosts.map(({ run }) => run.run(action, ...args)));
  }

  async linked() {
    const end = performance.now() + PATIENCE_MS;
    const links = () => this.each(({ node }) => node.stats().peers.length);
    while ((await links()).some((count) => count !== SETTINGS.nodes - 1)) {
      if (performance.now() > end) throw new Error(`The nodes do not link up. Their links: ${await links()}.`);
      await sleep(50);
    }
  }

  /** Again if a link broke meanwhile, as on a busy machine, since `catchUp` does not wait for a peer that is gone. */
  async catchUp() {
    const steadily = async ({ node }, peers, timeoutMs) => {
      let steady = node.stats().peers.length === peers;
      const broke = () => {
        steady = false;
      };
      node.on('nodedown', broke);
      await node.catchUp({ timeoutMs });
      node.off('nodedown', broke);
      return steady && node.stats().peers.length === peers;
    };
    for (let tries = 0; tries < 100; tries++) {
      await this.linked();
      if ((await this.each(steadily, SETTINGS.nodes - 1, PATIENCE_MS)).every(Boolean)) return;
    }
    throw new Error('The links keep breaking.');
  }

  async end() {
    await Promise.all([...this.hosts, this.spare].filter(({ run }) => run).map((host) => this.kill(host)));
    for (const gate of [this.#nowhere, ...this.#ways.flatMap(({ gate, valve }) => [gate, valve])]) gate?.close();
    rmSync(this.folder, { recursive: true, force: true });
  }

  #lead(host, address) {
    for (const { to, gate } of this.#ways) if (to === host) gate.target = address;
  }
}
