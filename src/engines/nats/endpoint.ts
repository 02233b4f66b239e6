import { afterAwake } from '../../base/awake-clock.js';
import { TablemeshError } from '../../base/error.js';
import type { Log } from '../../base/log.js';
import { realRuntime } from '../../base/real-runtime.js';
import type { Cancel } from '../../base/runtime.js';
import type { Endpoint, EndpointOptions, Socket, SocketEvents } from '../../cluster/transport.js';
import type { Packet } from './cipher.js';
import type { NatsClient } from './connection.js';
import { NatsStreams } from './streams.js';
import { ACCEPT, ASK, CONFIRM, type Greeting, HERE, NatsWire, OPEN, PIECE, REFUSE } from './wire.js';

const HANDSHAKE_MS = 3000;
/** Each node says this often that it is there, for those that missed its question or its answer. */
const ANNOUNCE_MS = 2000;
/** Past this the oldest is given up. */
const MAX_HANDSHAKES = 4096;
const ADDRESS = /^[\da-f]{32}$/;

type OnOpen = (socket: Socket) => SocketEvents;

interface PendingHandshake {
  readonly address: string;
  /** The greeting that opens the socket. */
  readonly awaits: typeof ACCEPT | typeof CONFIRM;
  readonly opened: OnOpen;
  readonly failed?: (error: unknown) => void;
  readonly cancel: Cancel;
}

/**
 * Sockets over NATS. A node's address is a random subject. A socket opens in three steps, in which each end hears its
 * own new slot said back under the secret, so a recorded handshake opens nothing, and recorded frames have no socket.
 */
export class NatsEndpoint implements Endpoint {
  readonly #secrets: readonly string[];
  readonly #log: Log;
  readonly #wire: NatsWire;
  readonly #streams: NatsStreams;
  /** By this end's slot, the oldest first. */
  readonly #handshakes = new Map<number, PendingHandshake>();
  #lastSlot = 0;
  #accept: OnOpen | undefined;
  #found: ((addresses: readonly string[], complete: boolean) => void) | undefined;
  #announcing: NodeJS.Timeout | undefined;

  constructor(client: NatsClient, { cluster, secrets, log }: EndpointOptions) {
    this.#secrets = secrets;
    this.#log = log;
    this.#wire = new NatsWire(client, cluster, log, {
      packet: (packet) => (packet.kind >= PIECE ? this.#streams.receive(packet) : this.#greeted(packet)),
      online: () => {
        this.#streams.tellClosed();
        if (this.#found) this.#wire.greet(ASK);
      },
      offline: () => this.#dropAll(new Error('The connection to NATS was lost.')),
    });
    this.#streams = new NatsStreams(this.#wire, log);
  }

  get problem(): string | undefined {
    return this.#wire.connection.problem;
  }

  listen(accept: OnOpen, done: (error: unknown, address?: string) => void): void {
    this.#accept = accept;
    this.#wire.start(this.#secrets).then(() => done(undefined, this.#wire.address), done);
  }

  /** It never says `complete`: after a restart of NATS, nodes that hold the tables may still be on their way back. */
  search(found: (addresses: readonly string[], complete: boolean) => void): void {
    this.#found = found;
    this.#wire.greet(ASK);
    const announce = (): void => {
      this.#wire.greet(HERE);
      // Nobody gets this one. It shows a node that is alone whether it may publish to a single node.
      this.#wire.greet(HERE, { address: this.#wire.address });
    };
    this.#announcing = setInterval(() => this.#wire.connection.probe(announce), ANNOUNCE_MS).unref();
  }

  dial(address: string, opened: OnOpen, failed: (error: unknown) => void): void {
    if (!ADDRESS.test(address)) queueMicrotask(() => failed(new Error('It is not the address of a node on NATS.')));
    else if (!this.#wire.connection.online) queueMicrotask(() => failed(new Error('There is no connection to NATS.')));
    else this.#wire.greet(OPEN, { address, ownSlot: this.#begin({ address, awaits: ACCEPT, opened, failed }) });
  }

  multicast(sockets: readonly Socket[], frame: Uint8Array): void {
    this.#streams.multicast(sockets, frame);
  }

  close(done: () => void): void {
    clearInterval(this.#announcing);
    this.#accept = this.#found = undefined;
    this.#dropAll(new Error('The node is closed.'));
    this.#wire.connection.close().then(done);
  }

  #greeted(packet: Packet): void {
    const { kind, from: address } = packet;
    if (!this.#accept || !this.#wire.connection.online || address === this.#wire.address) return;
    if (kind === HERE && this.#streams.reaches(address)) return;
    const greeting = this.#wire.openGreeting(packet);
    if (!greeting) this.#stranger(packet);
    else if (kind === ASK) this.#wire.greet(HERE, { address });
    else if (kind === HERE) this.#found?.([address], false);
    else if (kind !== OPEN) this.#conclude(kind, greeting);
    else
      this.#wire.greet(ACCEPT, {
        ...greeting,
        ownSlot: this.#begin({ address, awaits: CONFIRM, opened: this.#accept }),
      });
  }

  /** With no secret in common nothing can be proved, so a refusal only ever fails a dial. */
  #stranger({ kind, from: address }: Packet): void {
    if (kind !== REFUSE) {
      this.#log.warn('Ignored a node that did not prove the secret', { from: address });
      if (kind === ASK || kind === OPEN) this.#wire.greet(REFUSE, { address });
      return;
    }
    for (const [slot, handshake] of this.#handshakes) {
      if (handshake.address !== address || this.#streams.reaches(address)) continue;
      const message = `The node ${address} on NATS does not accept this node's secret. Give every node the same one.`;
      this.#fail(slot, new TablemeshError('AUTH_FAILED', message));
    }
    // So that a node which everyone refuses dials them, and says why it cannot join.
    if (this.#streams.empty) this.#found?.([address], false);
  }

  #begin(handshake: Omit<PendingHandshake, 'cancel'>): number {
    const slot = ++this.#lastSlot;
    const late = (): void => this.#fail(slot, new Error(`It did not answer within ${HANDSHAKE_MS} ms.`));
    this.#handshakes.set(slot, { ...handshake, cancel: afterAwake(realRuntime, HANDSHAKE_MS, late) });
    if (this.#handshakes.size > MAX_HANDSHAKES) {
      this.#fail(this.#handshakes.keys().next().value as number, new Error('Too many handshakes are under way.'));
    }
    return slot;
  }

  #conclude(kind: number, greeting: Greeting): void {
    const handshake = this.#handshakes.get(greeting.ownSlot);
    if (handshake?.awaits !== kind || handshake.address !== greeting.address) return;
    this.#handshakes.delete(greeting.ownSlot);
    handshake.cancel();
    if (kind === ACCEPT) this.#wire.greet(CONFIRM, greeting);
    this.#streams.open(greeting, handshake.opened);
  }

  #fail(slot: number, error: unknown): void {
    const { cancel, failed } = this.#handshakes.get(slot) as PendingHandshake;
    this.#handshakes.delete(slot);
    cancel();
    if (failed) queueMicrotask(() => failed(error));
  }

  #dropAll(error: Error): void {
    for (const slot of this.#handshakes.keys()) this.#fail(slot, error);
    this.#streams.closeAll();
  }
}
