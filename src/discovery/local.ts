import { createHash } from 'node:crypto';
import { mkdir, readdir, readFile, readlink, rename, rm, stat, writeFile } from 'node:fs/promises';
import { hostname, uptime } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../base/error.js';
import { checkOptions, type Rules, rule, TEXT } from '../base/options.js';
import { parseAddress, reachableAddress } from '../cluster/address.js';
import { userFolder } from '../cluster/secret.js';
import type { DiscoveryContext, Finder } from './discovery.js';

export interface LocalOptions {
  /** Where the nodes leave their addresses. Default: `~/.tablemesh/nodes`. */
  folder?: string;
  /** Between looks at the folder, up to 20,000. Default: 5,000. */
  intervalMs?: number;
}

/** A node writes its address file again at each look. One that is older than this was left behind. */
const STALE_MS = 60_000;
/** How Windows refuses a file that another process is reading, replacing or removing. */
const BUSY = ['EPERM', 'EACCES', 'EBUSY'];
const BUSY_DELAYS_MS = [10, 20, 50, 100, 200, 400];

const RULES: Rules<LocalOptions> = {
  folder: TEXT,
  intervalMs: rule(
    `a number of milliseconds from 1 to ${STALE_MS / 3}`,
    (value) => typeof value === 'number' && value >= 1 && value <= STALE_MS / 3,
  ),
};

interface AddressFile {
  readonly address: string;
  readonly pid: number;
  /** The pid namespace, within which `pid` has meaning. Empty where there is no /proc. */
  readonly space: string;
  /** These two find a file that was written under another name of this host. */
  readonly cluster: string;
  readonly machine: Machine;
}

export function local(options?: LocalOptions): Finder {
  const { folder: given, intervalMs } = checkOptions('local', options, RULES);
  const chosen = given && resolve(given);
  const folderOf = (): string => chosen ?? join(userFolder(), 'nodes');
  return {
    intervalMs,
    async search(node) {
      const { cluster } = node;
      const folder = folderOf();
      // A home folder may be mounted on many hosts.
      const prefix = `${createHash('sha256').update(`${hostname()}\n${cluster}`).digest('hex').slice(0, 16)}-`;
      const path = join(folder, `${prefix}${node.id}.json`);
      const space = await readlink('/proc/self/ns/pid').catch(() => '');
      const machine = await thisMachine();
      const address = reachableAddress(node.listen, '127.0.0.1');
      const content: AddressFile = { address, pid: process.pid, space, cluster, machine };
      // Written before the others are read: of two nodes that start at once, at least one sees the other.
      await mkdir(folder, { recursive: true, mode: 0o700 });
      await patiently(() => writeFile(`${path}.new`, JSON.stringify(content), { mode: 0o600 }));
      await patiently(() => rename(`${path}.new`, path));
      // By the folder's clock, which on a file server is not this host's.
      const now = (await patiently(() => stat(path))).mtimeMs;
      const addresses: string[] = [];
      for (const name of await readdir(folder)) {
        const other = join(folder, name);
        if (other === path) continue;
        if (isFileOf(node, name)) await remove(other);
        else if (name.startsWith(prefix) || (await isNeighbour(other, cluster, machine))) {
          const found = await liveAddress(other, space, now);
          if (found && found !== address) addresses.push(found);
        }
      }
      return addresses;
    },
    async leave(node) {
      const folder = folderOf();
      const names = await readdir(folder).catch((error) => (codeOf(error) === 'ENOENT' ? [] : Promise.reject(error)));
      for (const name of names) if (isFileOf(node, name)) await remove(join(folder, name));
    },
  };
}

/** Under any name that the host has had. */
function isFileOf({ id }: DiscoveryContext, name: string): boolean {
  return name.replace(/^[\da-f]{16}-|\.new$/g, '') === `${id}.json`;
}

async function isNeighbour(path: string, cluster: string, machine: Machine): Promise<boolean> {
  // A file that cannot be read is taken for another host's.
  const content = path.endsWith('.json') ? await read(path).catch(() => undefined) : undefined;
  return content?.cluster === cluster && isSameMachine(machine, content.machine);
}

/** Removes the file of a node that is gone. */
async function liveAddress(path: string, space: string, now: number): Promise<string | undefined> {
  try {
    const stale = now - (await patiently(() => stat(path))).mtimeMs > STALE_MS;
    const content = stale ? undefined : await patiently(() => read(path));
    if (content && (content.space !== space || isRunning(content.pid)))
      return parseAddress(content.address)?.port ? content.address : undefined;
    await remove(path);
  } catch (error) {
    // It has just been removed, or it is half written or damaged, and goes once it is stale.
    if (!(error instanceof SyntaxError) && codeOf(error) !== 'ENOENT') throw error;
  }
  return undefined;
}

async function read(path: string): Promise<AddressFile | null> {
  return JSON.parse(await readFile(path, 'utf8'));
}

function remove(path: string): Promise<void> {
  return patiently(() => rm(path, { force: true }));
}

async function patiently<Result>(use: () => Promise<Result>): Promise<Result> {
  for (const delayMs of BUSY_DELAYS_MS) {
    try {
      return await use();
    } catch (error) {
      if (!BUSY.includes(codeOf(error) as string)) throw error;
      await sleep(delayMs);
    }
  }
  return use();
}

function isRunning(pid: number): boolean {
  try {
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === 'EPERM';
  }
}

/** Some systems count their uptime in whole seconds. */
const BOOT_SLACK_MS = 2000;

/** Tells one loopback interface from another, whatever its host is called. */
interface Machine {
  /** The kernel's boot id and the network namespace. Empty where there is no /proc. */
  readonly id: string;
  readonly bootedAt: number;
}

async function thisMachine(): Promise<Machine> {
  const parts = Promise.all([readFile('/proc/sys/kernel/random/boot_id', 'utf8'), readlink('/proc/self/ns/net')]);
  const id = await parts.then(
    ([boot, network]) => `${boot.trim()} ${network}`,
    () => '',
  );
  return { id, bootedAt: Date.now() - uptime() * 1000 };
}

function isSameMachine(own: Machine, other: Machine | undefined): boolean {
  return own.id === other?.id && (own.id !== '' || Math.abs(own.bootedAt - other.bootedAt) < BOOT_SLACK_MS);
}
