import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { networkInterfaces } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf } from '../base/error.js';
import { formatAddress, isLoopback } from '../cluster/address.js';
import { type Announcement, Signer } from './announcement.js';
import type { DiscoveryContext } from './discovery.js';
import { isWildcard, ownInterfaces, split } from './network.js';

export interface GroupOptions {
  readonly group: string;
  readonly port: number;
  /** A name or an IPv4 address. */
  readonly interface: string | undefined;
  /** The routers that a packet may cross, plus one. */
  readonly hops: number;
}

/** Sends one interface's packets. */
export type Send = (announcement: Announcement) => Promise<unknown>;

/** A node's place in an IPv4 multicast group, on each of its interfaces. */
export class MulticastGroup {
  readonly socket: Socket = createSocket({ type: 'udp4', reuseAddr: true });
  readonly #node: DiscoveryContext;
  readonly #options: GroupOptions;
  readonly #signer: Signer;
  /** What this node last announced, which comes back to it. */
  #own: readonly string[] = [];
  /** Nothing of this cluster has been heard since the last round began, not even this node. */
  #silent = false;
  /** The interface is a setting of the socket, so sends take turns. */
  #sending: Promise<unknown> = Promise.resolve();

  /** Binds the port for as long as `use` runs. */
  static async use(
    node: DiscoveryContext,
    options: GroupOptions,
    use: (group: MulticastGroup) => Promise<void>,
  ): Promise<void> {
    const group = new MulticastGroup(node, options, await Signer.of(node));
    try {
      await group.#bind();
      await use(group);
    } finally {
      await group.#sending;
      group.socket.close();
    }
  }

  private constructor(node: DiscoveryContext, options: GroupOptions, signer: Signer) {
    this.#node = node;
    this.#options = options;
    this.#signer = signer;
    this.socket.on('error', (error) => node.log.debug('A multicast socket failed', { reason: messageOf(error) }));
  }

  /** Takes whatever a packet held. */
  heard(announcement: unknown, from: string): void {
    if (!this.#signer.accepts(announcement)) {
      this.#node.log.debug('Ignored an announcement of another cluster or secret', { from });
      return;
    }
    if (this.#silent) {
      this.#silent = false;
      this.#judge();
    }
    if (!this.#own.includes(announcement.address)) this.#node.found([announcement.address]);
  }

  /** Sends now, after `firstMs`, and then ever more rarely up to `intervalMs`. It only ends by throwing. */
  async repeat(send: Send, firstMs: number, intervalMs: number): Promise<never> {
    const { signal, found } = this.#node;
    for (let delayMs = firstMs; ; delayMs *= 2) {
      signal.throwIfAborted();
      this.#judge();
      this.#silent = true;
      await this.announce(send);
      found([]);
      await sleep(Math.min(delayMs, intervalMs), undefined, { signal });
    }
  }

  /** Calls `send` for each interface, with this node's address on it. Throws if none of them works. */
  announce(send: Send): Promise<void> {
    const sent = this.#sending.then(() => this.#announce(send));
    this.#sending = sent.catch(() => {});
    return sent;
  }

  #judge(): void {
    const { group, port } = this.#options;
    const reason = this.#silent
      ? `This node does not hear even its own announcements. Check that the firewall lets in UDP to ${group}, port ${port}.`
      : this.#lacksIPv4() && 'It needs IPv4, and the network of this host has only IPv6. Use dns discovery.';
    this.#node.doubt?.(reason ? { reason, others: [] } : undefined);
  }

  /** An interface has a link-local address even with no network behind it. */
  #lacksIPv4(): boolean {
    if (this.#options.interface !== undefined || isLoopback(split(this.#node.address).host)) return false;
    const outer = ownInterfaces().filter(({ internal, scopeid }) => !internal && !scopeid);
    return outer.length > 0 && outer.every(({ family }) => family === 'IPv6');
  }

  async #bind(): Promise<void> {
    const { port, hops } = this.#options;
    try {
      // Without `exclusive`, workers of node:cluster share one socket, and each packet reaches only one of them.
      await Promise.all([once(this.socket, 'listening'), this.socket.bind({ port, exclusive: true })]);
    } catch (cause) {
      throw new Error(`Cannot use UDP port ${port}: ${messageOf(cause)}. Choose another with the port option.`, {
        cause,
      });
    }
    this.socket.setMulticastTTL(hops);
    this.socket.setMulticastLoopback(true);
  }

  async #announce(send: Send): Promise<void> {
    const { host, port } = split(this.#node.address);
    const interfaces = this.#interfaces();
    const failures: string[] = [];
    this.#own = interfaces.map((ip) => formatAddress(isWildcard(host) ? ip : host, port));
    for (const [index, ip] of interfaces.entries()) {
      try {
        // If either fails nothing is sent: it would leave by some other interface.
        this.#join(ip);
        this.socket.setMulticastInterface(ip);
        await send(this.#signer.sign(this.#own[index]));
      } catch (error) {
        failures.push(`${ip}: ${messageOf(error)}`);
      }
    }
    if (failures.length === interfaces.length)
      throw new Error(`Cannot multicast to ${this.#options.group} from ${failures.join('; ')}.`);
    if (failures.length > 0) this.#node.log.warn('Cannot multicast on some interfaces', { failures });
  }

  /** Each time, since an interface may have been made anew under the same address. */
  #join(ip: string): void {
    try {
      this.socket.addMembership(this.#options.group, ip);
    } catch (error) {
      // That it is a member already is EADDRINUSE, but on Windows.
      if (codeOf(error) !== (process.platform === 'win32' ? 'EADDRNOTAVAIL' : 'EADDRINUSE')) throw error;
    }
  }

  /** One address of each interface to announce on. Listed each time, because they come and go. */
  #interfaces(): string[] {
    const wanted = this.#options.interface;
    const { host } = split(this.#node.address);
    const all = Object.entries(networkInterfaces()).flatMap(
      ([name, addresses]) =>
        addresses?.find(({ family, address }) => family === 'IPv4' && [undefined, name, address].includes(wanted)) ??
        [],
    );
    if (all.length === 0)
      throw new Error(`No interface${wanted ? ` matches ${wanted} and` : ''} is up with an IPv4 address.`);
    // A loopback address means nothing on another host, and a host with no network still has its own nodes.
    const suited = all.filter(({ internal }) => internal === isLoopback(host));
    return (suited.length > 0 ? suited : all).map(({ address }) => address);
  }
}
