import { createHash } from 'node:crypto';
import { mkdir, readdir, readFile, readlink, rename, rm, stat, writeFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join, resolve } from 'node:path';
import { codeOf } from '../base/error.js';
import { checkOptions, type Rules, rule, TEXT } from '../base/options.js';
import { parseAddress, reachableAddress } from '../cluster/address.js';
import { userFolder } from '../cluster/secret.js';
import type { Discovery, DiscoveryContext } from './discovery.js';
import { TRAITS } from './traits.js';

export interface LocalOptions {
  /** Where the nodes leave their addresses. Default: `~/.tablemesh/nodes`. */
  folder?: string;
  /** Between looks at the folder, up to 20,000. Default: 5,000. */
  intervalMs?: number;
}

/** A node writes its card again at each look. One that is older than this was left behind. */
const STALE_MS = 60_000;

const RULES: Rules<LocalOptions> = {
  folder: TEXT,
  intervalMs: rule(
    `a number of milliseconds from 1 to ${STALE_MS / 3}`,
    (value) => typeof value === 'number' && value >= 1 && value <= STALE_MS / 3,
  ),
};

interface Card {
  readonly address: string;
  readonly pid: number;
  /** The pid namespace, within which `pid` has meaning. Empty where there is no /proc. */
  readonly space: string;
}

/** Finds the nodes that one user runs on one host, through a file for each. */
export function local(options?: LocalOptions): Discovery {
  const { folder: given, intervalMs } = checkOptions('local', options, RULES);
  const chosen = given && resolve(given);
  const folderOf = (): string => chosen ?? join(userFolder(), 'nodes');
  // A home folder may be mounted on many hosts.
  const host = hostname();
  const prefixOf = ({ cluster }: DiscoveryContext): string =>
    `${createHash('sha256').update(`${host}\n${cluster}`).digest('hex').slice(0, 16)}-`;
  const pathOf = (node: DiscoveryContext): string => join(folderOf(), `${prefixOf(node)}${node.id}.json`);
  return {
    ...TRAITS.local(),
    intervalMs,
    async search(node) {
      const [folder, prefix, path] = [folderOf(), prefixOf(node), pathOf(node)];
      const space = await readlink('/proc/self/ns/pid').catch(() => '');
      const card: Card = { address: reachableAddress(node.listen, '127.0.0.1'), pid: process.pid, space };
      // Written before the others are read: of two nodes that start at once, at least one sees the other.
      await mkdir(folder, { recursive: true, mode: 0o700 });
      await writeFile(`${path}.new`, JSON.stringify(card), { mode: 0o600 });
      await rename(`${path}.new`, path);
      const addresses: string[] = [];
      for (const name of await readdir(folder)) {
        const address = name.startsWith(prefix) && (await liveAddress(join(folder, name), space));
        if (address && address !== card.address) addresses.push(address);
      }
      return addresses;
    },
    leave: (node) => rm(pathOf(node), { force: true }),
  };
}

/** Removes the card of a node that is gone. */
async function liveAddress(path: string, space: string): Promise<string | undefined> {
  try {
    const stale = Date.now() - (await stat(path)).mtimeMs > STALE_MS;
    const card: Card | undefined = stale ? undefined : JSON.parse(await readFile(path, 'utf8'));
    if (card && (card.space !== space || isRunning(card.pid)))
      return parseAddress(card.address)?.port ? card.address : undefined;
    await rm(path, { force: true });
  } catch (error) {
    // It has just been removed, or it is half written or damaged, and goes once it is stale.
    if (!(error instanceof SyntaxError) && codeOf(error) !== 'ENOENT') throw error;
  }
  return undefined;
}

function isRunning(pid: number): boolean {
  try {
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === 'EPERM';
  }
}
