import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, expect, onTestFinished } from 'vitest';
import { eventually } from '../support/nodes.js';

const PROGRAM = fileURLToPath(new URL('./discovery-program.js', import.meta.url));

/** As `onTestFinished`, for what the tests of a file share. Call it at the top of the file. */
export function fileScope() {
  const cleanUps = [];
  afterAll(async () => {
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  });
  return (cleanUp) => cleanUps.push(cleanUp);
}

/** A network namespace, which `atEnd` removes. No link leads from it to the machine's own network. */
class Host {
  name = `tablemesh-${randomBytes(4).toString('hex')}`;
  #atEnd;

  constructor(atEnd = onTestFinished) {
    this.#atEnd = atEnd;
    execFileSync('ip', ['netns', 'add', this.name]);
    atEnd(() => execFileSync('ip', ['netns', 'delete', this.name]));
    this.ip('link set lo up');
  }

  ip(command) {
    execFileSync('ip', ['-n', this.name, ...command.split(' ')]);
  }

  folder() {
    const folder = mkdtempSync(join(tmpdir(), 'tablemesh-'));
    this.#atEnd(() => rmSync(folder, { recursive: true, force: true }));
    return folder;
  }

  /** Starts a server. `output` is what it has printed. */
  serve(program, args) {
    const child = this.spawn([program, ...args], { env: { PATH: process.env.PATH, HOME: this.folder() } });
    const server = { output: '' };
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (server.output += text));
    return server;
  }

  /** Runs a command on this host, with mounts of its own. */
  spawn(command, options, atEnd = this.#atEnd) {
    const child = spawn('ip', ['netns', 'exec', this.name, 'unshare', '--mount', ...command], options);
    const exited = once(child, 'exit');
    atEnd(() => {
      child.kill('SIGKILL');
      return exited;
    });
    return child;
  }

  /** A process on this host. Each command of discovery-program.js is a method of it. */
  program(env, { execPath = process.execPath, atEnd = onTestFinished } = {}) {
    const options = {
      env: { PATH: process.env.PATH, HOME: this.folder(), ...env },
      stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
    };
    const child = this.spawn([execPath, PROGRAM], options, atEnd);
    const calls = [];
    child.on('message', ({ id, result, error }) =>
      error ? calls[id].reject(new Error(error)) : calls[id].resolve(result),
    );
    child.on('close', (code) => {
      for (const { reject } of calls) reject(new Error(`The program ended with ${code}.`));
    });
    const call = (command, args) =>
      new Promise((resolve, reject) => child.send({ id: calls.push({ resolve, reject }) - 1, command, args }));
    return new Proxy({}, { get: (_, command) => (command === 'then' ? undefined : (...args) => call(command, args)) });
  }

  /** A process with a node, which may not be ready yet. */
  async node(options, env) {
    const program = this.program(env);
    await program.open(options);
    return program;
  }
}

export function loneHost(atEnd) {
  return new Host(atEnd);
}

/** A switch. Its nth host is 10.<subnet>.0.n, or fd00::n where it has IPv6 only, and has no default route. */
export class Lan {
  #switch;
  #subnet;
  #ports = 0;

  constructor(subnet = 1, atEnd = onTestFinished) {
    this.#switch = new Host(atEnd);
    this.#subnet = subnet;
    this.#switch.ip('link add name br0 up type bridge mcast_snooping 0');
  }

  add({ host = new Host(), device = 'eth0', ipv6 = false } = {}) {
    const port = ++this.#ports;
    this.#switch.ip(`link add name port${port} up master br0 type veth peer name ${device} netns ${host.name}`);
    host.address = ipv6 ? `fd00::${port}` : `10.${this.#subnet}.0.${port}`;
    host.ip(`address add ${host.address}/${ipv6 ? '64 nodad' : '24'} dev ${device}`);
    host.ip(`link set ${device} up`);
    return host;
  }
}

/** Waits until each node has a link to each, and no other, and then sends a row from the first to the last. */
export async function expectCluster(...nodes) {
  await eventually(async () => {
    for (const node of nodes) expect(await node.online()).toHaveLength(nodes.length);
  });
  const value = randomBytes(4).toString('hex');
  await nodes[0].set('probe', value);
  expect(await nodes.at(-1).get('probe')).toBe(value);
}

export function expectProblem(node, pattern) {
  return eventually(async () => expect(await node.problems()).toContainEqual(expect.stringMatching(pattern)));
}

export function expectHealthy(node) {
  return eventually(async () => expect(await node.problems()).toEqual([]));
}

/** Each status that the node has had since it was ready, once it has run for longer than a doubt takes to show. */
export function statusesOf(node) {
  return eventually(async () => {
    const { statuses, forMs } = await node.history();
    expect(forMs).toBeGreaterThan(4500);
    return statuses;
  });
}
