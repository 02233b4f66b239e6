import type { ClusterMessage, ClusterResponse } from 'socket.io-adapter';
import { RESERVED } from '../../base/limits.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import { onlinePeers } from '../../services/coordination/majority.js';
import { shortKey } from '../short-key.js';
import { fromPayload, toPayload } from './payload.js';

/** One channel for everything, or a small message would overtake a large one. */
const IN_ORDER = { channel: 'events' } as const;

export interface LineEnd {
  /** Names the namespace of one Socket.IO server. */
  readonly uid: string;
  receive(message: ClusterMessage): void;
  /** Asks the other servers to name themselves. */
  greet(): void;
  /** That server's node went down. */
  lost(uid: string): void;
}

/** Carries one namespace's messages between its servers, and knows which node each of them is on. */
export class Line {
  /** Settles once the servers that ran when this one began have answered its greeting. */
  greeting: Promise<void> | undefined;
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #topic: string;
  readonly #end: LineEnd;
  /** By uid. */
  readonly #nodeNames = new Map<string, string>();
  readonly #stops: (() => unknown)[];

  constructor(node: TablemeshNode, prefix: string, namespace: string, end: LineEnd) {
    this.#node = node;
    this.#host = hostOf(node);
    this.#topic = `${RESERVED}socket.io:${shortKey(JSON.stringify([prefix, namespace]))}`;
    this.#end = end;
    const lines = this.#host.shared('socket.io lines', () => Line.#follow(node)).add(this);
    this.#stops = [
      () => lines.delete(this),
      node.channels.subscribe<[string, unknown]>(this.#topic, ([uid, payload], { from }) => {
        if (uid === end.uid) return;
        this.#nodeNames.set(uid, from);
        end.receive(fromPayload(payload));
      }),
      node.channels.handle(this.#topic + end.uid, (payload) => end.receive(fromPayload(payload))),
    ];
  }

  /** One pair of listeners for a node, however many namespaces it serves. */
  static #follow(node: TablemeshNode): Set<Line> {
    const lines = new Set<Line>();
    node.on('nodeup', () => {
      for (const line of lines) line.#end.greet();
    });
    const lose = (isLost: (name: string) => boolean): void => {
      for (const line of lines) for (const [uid, name] of line.#nodeNames) if (isLost(name)) line.#end.lost(uid);
    };
    node.on('nodedown', (member) => lose((name) => name === member.name));
    node.on('close', () => lose(() => true));
    return lines;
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
    this.#send(() => this.#node.channels.publish(this.#topic, [message.uid, toPayload(message)], IN_ORDER));
  }

  respond(uid: string, response: ClusterResponse): void {
    const name = this.#nodeNames.get(uid);
    if (name === undefined) return;
    this.#send(() =>
      this.#node.channels.request(name, this.#topic + uid, toPayload(response), IN_ORDER).catch((error) => {
        if (error.code === 'LIMIT_EXCEEDED') throw error;
      }),
    );
  }

  forget(uid: string): void {
    this.#nodeNames.delete(uid);
  }

  close(): void {
    for (const stop of this.#stops) stop();
  }

  /** No node handles this request. Its refusal follows whatever the greeting drew, in the same channel. */
  async #answered(): Promise<void> {
    await this.#node.ready();
    const options = { ...IN_ORDER, timeoutMs: this.#host.settings.heartbeatMs };
    const ask = (name: string): Promise<unknown> => this.#node.channels.request(name, this.#topic, undefined, options);
    await Promise.allSettled(onlinePeers(this.#node).map(ask));
  }

  #send(send: () => unknown): void {
    if (!this.#host.life.closing) this.#host.log.guard('Sending a Socket.IO event to the other servers', send);
  }
}
