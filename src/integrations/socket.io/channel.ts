import type { ClusterMessage, ClusterResponse } from 'socket.io-adapter';
import { RESERVED } from '../../base/limits.js';
import type { Cancel } from '../../base/runtime.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import { shortKey } from '../short-key.js';
import { fromPayload, toPayload } from './payload.js';

/** How often a server that goes by heartbeats gets one. It drops another that is silent for twice as long. */
const HEARTBEAT_MS = 5000;

/** Where a server runs. One that does not give its node's id goes by heartbeats, as in a rolling upgrade. */
interface ServerLocation {
  readonly name: string;
  readonly nodeId: string | undefined;
}

export interface ChannelEnd {
  /** Names the namespace of one Socket.IO server. */
  readonly uid: string;
  receive(message: ClusterMessage): void;
  /** Asks the other servers to name themselves. */
  greet(): void;
  /** Tells them that this one is still there. */
  beat(): void;
  /** That server's node went down. */
  lost(uid: string): void;
}

/** Carries one namespace's messages between its servers, and knows which node each of them is on. */
export class NamespaceChannel {
  /** Settles once the servers that ran when this one began have answered its greeting. */
  greeting: Promise<void> | undefined;
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #topic: string;
  readonly #end: ChannelEnd;
  /** By uid. */
  readonly #locations = new Map<string, ServerLocation>();
  readonly #stops: (() => unknown)[];
  #cancelBeat: Cancel | undefined;

  constructor(node: TablemeshNode, prefix: string, namespace: string, end: ChannelEnd) {
    this.#node = node;
    this.#host = hostOf(node);
    this.#topic = `${RESERVED}socket.io:${shortKey(JSON.stringify([prefix, namespace]))}`;
    this.#end = end;
    const channels = this.#host.shared('socket.io lines', () => NamespaceChannel.#follow(node)).add(this);
    this.#stops = [
      () => channels.delete(this),
      () => this.#cancelBeat?.(),
      node.channels.subscribe<[string, unknown, string?]>(this.#topic, ([uid, payload, nodeId], { from }) => {
        if (uid === end.uid) return;
        this.#locations.set(uid, { name: from, nodeId });
        if (nodeId === undefined) this.#scheduleBeat();
        end.receive(fromPayload(payload));
      }),
      node.channels.handle(this.#topic + end.uid, (payload) => end.receive(fromPayload(payload))),
    ];
  }

  /** One pair of listeners for a node, however many namespaces it serves. */
  static #follow(node: TablemeshNode): Set<NamespaceChannel> {
    const channels = new Set<NamespaceChannel>();
    const lose = (isLost: (location: ServerLocation) => boolean): void => {
      for (const channel of channels)
        for (const [uid, location] of channel.#locations) if (isLost(location)) channel.#end.lost(uid);
    };
    node.on('nodeup', (member) => {
      // A new run may take over a name with no `nodedown` between the two.
      lose(({ name, nodeId }) => name === member.name && !(nodeId !== undefined && node.isOnline(nodeId)));
      for (const channel of channels) channel.#end.greet();
    });
    node.on('nodedown', (member) => lose(({ name }) => name === member.name));
    node.on('close', () => lose(() => true));
    return channels;
  }

  open(): void {
    this.#end.greet();
    this.greeting = this.#answered()
      .catch(() => {})
      .finally(() => {
        this.greeting = undefined;
      });
  }

  publish(message: ClusterMessage): void {
    this.#send(() => this.#node.channels.publish(this.#topic, [message.uid, toPayload(message), this.#node.id]));
  }

  /** Sends `message` to each server by itself, which shows those that have closed. */
  probe(message: ClusterMessage): void {
    for (const uid of this.#locations.keys()) this.respond(uid, message);
  }

  respond(uid: string, response: ClusterResponse | ClusterMessage): void {
    const name = this.#locations.get(uid)?.name;
    if (name === undefined) return;
    this.#send(() =>
      this.#node.channels.request(name, this.#topic + uid, toPayload(response)).catch((error) => {
        if (error.code === 'NO_HANDLER') this.#end.lost(uid);
        if (error.code === 'LIMIT_EXCEEDED') throw error;
      }),
    );
  }

  forget(uid: string): void {
    this.#locations.delete(uid);
  }

  close(): void {
    for (const stop of this.#stops) stop();
  }

  /** No node handles this request. Its refusal follows whatever the greeting drew. */
  async #answered(): Promise<void> {
    await this.#node.ready();
    const options = { timeoutMs: this.#host.settings.heartbeatMs };
    const ask = (name: string): Promise<unknown> => this.#node.channels.request(name, this.#topic, undefined, options);
    await Promise.allSettled((this.#host.peers?.names() ?? []).map(ask));
  }

  #scheduleBeat(): void {
    this.#cancelBeat ??= this.#host.runtime.after(HEARTBEAT_MS, () => {
      this.#cancelBeat = undefined;
      if (![...this.#locations.values()].some(({ nodeId }) => nodeId === undefined)) return;
      this.#end.beat();
      this.#scheduleBeat();
    });
  }

  #send(send: () => unknown): void {
    if (!this.#host.life.closing) this.#host.log.guard('Sending a Socket.IO event to the other servers', send);
  }
}
