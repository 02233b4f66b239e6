import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { eventually, scratchFolder } from '../support/nodes.js';

const PROGRAM = fileURLToPath(new URL('./discovery-program.js', import.meta.url));

/** A network namespace, which is removed when the test ends. No link leads from it to the machine's own network. */
class Host {
  name = `tablemesh-${randomBytes(4).toString('hex')}`;

  constructor() {
    execFileSync('ip', ['netns', 'add', this.name]);
    onTestFinished(() => execFileSync('ip', ['netns', 'delete', this.name]));
    this.ip('link set lo up');
  }

  ip(command) {
    execFileSync('ip', ['-n', this.name, ...command.split(' ')]);
  }

  /** Runs a command on this host, with mounts of its own, until the test ends. */
  spawn(command, options) {
    const child = spawn('ip', ['netns', 'exec', this.name, 'unshare', '--mount', ...command], options);
    const exited = once(child, 'exit');
    onTestFinished(() => {
      child.kill('SIGKILL');
      return exited;
    });
    return child;
  }

  /** A process on this host. Each command of discovery-program.js is a method of it. */
  program(env) {
    const child = this.spawn([process.execPath, PROGRAM], {
      env: { PATH: process.env.PATH, HOME: scratchFolder(), ...env },
      stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
    });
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

export function loneHost() {
  return new Host();
}

/** A switch. Its nth host is 10.<subnet>.0.n, or fd00::n where it has IPv6 only, and has no default route. */
export class Lan {
  #switch = new Host();
  #subnet;
  #ports = 0;

  constructor(subnet = 1) {
    this.#subnet = subnet;
    this.#switch.ip('link add name br0 up type bridge mcast_snooping 0');
  }

  add({ host = new Host(), device = 'eth0', ipv6 = false } = {}) {
    const port = ++this.#ports;
    this.#switch.ip(`link add name port${port} up master br0 type veth peer name ${device} netns ${host.name}`);
    host.ip(`address add ${ipv6 ? `fd00::${port}/64 nodad` : `10.${this.#subnet}.0.${port}/24`} dev ${device}`);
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
