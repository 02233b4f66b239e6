import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { ROOT } from '../../package/manifest.js';
import { eventually, SECRET, scratchFolder } from '../../support/nodes.js';
import { Lan } from '../discovery-lan.js';

export const APP = fileURLToPath(new URL('app.js', import.meta.url));
export const CLI = join(ROOT, 'dist/cli/main.js');
/** For whatever must come about by itself. */
export const PATIENCE_MS = 60_000;
export const PATIENT = { timeoutMs: PATIENCE_MS };

function signalChild({ pid }, name) {
  return process.kill(Number.parseInt(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8'), 10), name);
}

/** A process on a {@link Host}. It ends with the test. */
class Program {
  output = '';
  #child;
  #calls = [];

  constructor(child) {
    this.#child = child;
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (this.output += text));
    child.on('message', (message) => this.#calls[message.id].resolve(message));
    /** Resolves to its exit code, or to the signal that ended it. */
    this.ended = once(child, 'exit').then(([code, signal]) => {
      for (const { reject } of this.#calls)
        reject(new Error(`The process ended with ${signal ?? code}. ${this.output}`));
      return signal ?? code;
    });
  }

  /** Runs `action(app, ...args)` in app.js, so it can use nothing from around it. */
  async run(action, ...args) {
    const answer = new Promise((resolve, reject) => {
      const id = this.#calls.push({ resolve, reject }) - 1;
      this.#child.send({ id, source: String(action), args }, (error) => error && reject(error));
    });
    // Made here, so that its stack shows the line of the test.
    const { result, error } = await answer;
    if (error) throw Object.assign(new Error(error.message), error);
    return result;
  }

  health() {
    return this.run(({ node }) => node.health());
  }

  increment(options = PATIENT) {
    return this.run(({ atomic, rows }, options) => atomic.increment(rows, 'n', 1, options), options);
  }

  /** The child is `nsenter`, which passes no signal on. */
  signal(name) {
    signalChild(this.#child, name);
    // It stops whenever its child does.
    if (name !== 'SIGSTOP') this.#child.kill('SIGCONT');
  }

  kill(signal = 'SIGKILL') {
    this.signal(signal);
    return this.ended;
  }

  async close() {
    await this.run(({ node }) => node.close());
    await this.kill();
  }
}

/** A network, a name and process ids of its own, so that no other host can tell whether its processes have ended. */
class Host {
  #network;
  #init;

  constructor(name, home, network, init) {
    this.home = home;
    this.name = name;
    this.ip = network.address;
    this.address = `${this.ip}:4370`;
    this.#network = network;
    this.#init = init;
  }

  spawn(command, { env, ipc } = {}) {
    const { pid } = this.#init;
    const spaces = [`--target=${pid}`, '--net', '--mount', '--uts', `--pid=/proc/${pid}/ns/pid_for_children`];
    const child = spawn('nsenter', [...spaces, `--wd=${this.home}`, ...command], {
      env: { PATH: process.env.PATH, HOME: this.home, ...env },
      stdio: ['ignore', 'pipe', 'pipe', ...(ipc ? ['ipc'] : [])],
    });
    return new Program(child);
  }

  /** Starts app.js, with `more` for its APP. */
  open(options, more, env) {
    return this.spawn([process.execPath, APP], {
      env: { APP: JSON.stringify({ options, ...more }), ...env },
      ipc: true,
    });
  }

  /** The same, once it is ready. Unless told otherwise, the node has this host's name and address. */
  async start(options, more) {
    const app = this.open({ name: this.name, secret: SECRET, listen: this.address, ...options }, more);
    const ready = ({ node }, patient) => node.ready(patient).then(() => ({ name: node.name, address: node.address }));
    return Object.assign(app, await app.run(ready, PATIENT), { host: this });
  }

  async useResolver({ ip }) {
    const file = join(this.home, 'resolv.conf');
    writeFileSync(file, `nameserver ${ip}\n`);
    expect(await this.spawn(['mount', '--bind', file, '/etc/resolv.conf']).ended).toBe(0);
  }

  /** What it sends to `others` vanishes, and no connection is closed, until the result is called. */
  mute(others) {
    for (const { ip } of others) this.#network.ip(`neighbour replace ${ip} lladdr 02:00:00:00:00:01 dev eth0`);
    return () => {
      for (const { ip } of others) this.#network.ip(`neighbour delete ${ip} dev eth0`);
    };
  }

  /** Limits what the switch passes to it, until the result is called. */
  narrow(rate) {
    const { name, port } = this.#switchPort();
    const tc = (...args) => execFileSync('tc', ['-n', name, 'qdisc', ...args]);
    tc('add', 'dev', port, 'root', 'tbf', 'rate', rate, 'burst', '16kb', 'latency', '100ms');
    return () => tc('delete', 'dev', port, 'root');
  }

  #switchPort() {
    const link = execFileSync('ip', ['-n', this.#network.name, 'link', 'show', 'eth0'], { encoding: 'utf8' });
    return { name: /link-netns (\S+)/.exec(link)[1], port: `port${this.ip.split('.').at(-1)}` };
  }

  unplug() {
    this.#network.ip('link set eth0 down');
  }
}

/** Hosts on one switch, from which no link leads out. They share an `/etc/hosts`. */
export class Site {
  #lan = new Lan();
  names = join(scratchFolder(), 'hosts');

  constructor() {
    this.publish();
  }

  /** Replaces the names. Each is `address name`. */
  publish(...records) {
    writeFileSync(this.names, ['127.0.0.1 localhost', ...records, ''].join('\n'));
  }

  async add(name) {
    const [home, network] = [scratchFolder(), this.#lan.add()];
    const boot = 'hostname "$0" && mount --bind "$1" /etc/hosts && echo up && { sleep infinity & wait; }';
    const spaces = ['--uts', '--pid', '--fork', '--mount-proc', '--kill-child'];
    const init = network.spawn(['unshare', ...spaces, 'sh', '-c', boot, name, this.names], {
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    const [said] = await Promise.race([once(init.stdout, 'data'), once(init.stderr, 'data')]);
    expect(String(said)).toBe('up\n');
    // The first process takes all others with it, and `unshare` ends once they are gone.
    onTestFinished(() => signalChild(init, 'SIGKILL') && once(init, 'exit'));
    return new Host(name, home, network, init);
  }

  /** No packet passes between the two sides until the result is called. */
  split(side, otherSide) {
    const heals = [...side.map((host) => host.mute(otherSide)), ...otherSide.map((host) => host.mute(side))];
    return () => {
      for (const heal of heals) heal();
    };
  }

  /** Apps named a, b, c…, each on a host of its own, once all vote. The first is the only seed. */
  async cluster(size, optionsOf, more) {
    const apps = [];
    for (const name of 'abcde'.slice(0, size)) {
      const host = await this.add(name);
      const options = { peers: apps.slice(0, 1).map(({ address }) => address), ...optionsOf?.(host) };
      const app = Object.assign(await host.start(options, more), { restart: () => host.start(options, more) });
      apps.push(app);
    }
    await expectVoters(apps);
    return apps;
  }
}

export function soon(check) {
  return eventually(check, PATIENCE_MS);
}

/** Waits until each of `apps` has a leader, and knows of just these voters. Gives the app that leads. */
export function expectVoters(apps, names = apps.map(({ name }) => name)) {
  return soon(async () => {
    const healths = await Promise.all(apps.map((app) => app.health()));
    for (const health of healths) {
      expect(health.consensus?.voters.toSorted(), JSON.stringify(health)).toEqual(names.toSorted());
      expect(health.consensus.leader, JSON.stringify(health)).toBeDefined();
    }
    return apps.find(({ name }) => name === healths[0].consensus.leader);
  });
}

export const refusal = (pattern) => ({ code: 'NO_QUORUM', message: expect.stringMatching(pattern) });
