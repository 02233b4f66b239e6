import type { Log } from '../../base/log.js';
import { stretch } from '../../cluster/secret.js';
import { KEY_BYTES, NatsCipher, type Packet, readPacket, SEAL_BYTES } from './cipher.js';
import { type NatsClient, NatsConnection } from './connection.js';
import type { Ends } from './socket.js';

/** The kinds of packet. The first six are greetings, sealed with the secrets; the rest with the sender's own key. */
export const ASK = 1;
export const HERE = 2;
export const REFUSE = 3;
export const OPEN = 4;
export const ACCEPT = 5;
export const CONFIRM = 6;
/** A count of sockets, a slot and a number for each, then a piece of a frame. */
export const PIECE = 16;
export const LAST_PIECE = 17;
/** A slot. */
export const CLOSE = 18;

const GREETING_BYTES = 8 + KEY_BYTES;
/** A greeting with a copy for each must fit the smallest payload. */
export const MAX_SECRETS = 16;
const ALL = 'all';

export interface Greeting extends Ends {
  /** What the sender seals its frames with. */
  readonly key: Buffer;
}

export interface WireEvents {
  packet(packet: Packet): void;
  online(): void;
  offline(): void;
}

/** Sealed packets to one node of a cluster, or with no address to all of them. */
export class NatsWire {
  readonly connection: NatsConnection;
  readonly #cipher = new NatsCipher();
  readonly #prefix: string;

  constructor(client: NatsClient, cluster: string, log: Log, events: WireEvents) {
    const token = cluster.replace(/[^\w-]/g, (char) => `%${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
    this.#prefix = `tablemesh.${token}.`;
    this.connection = new NatsConnection(client, [this.#subject(), this.#subject(this.address)], log, {
      ...events,
      message: (subject, data) => {
        const packet = readPacket(subject, data);
        if (packet) events.packet(packet);
        else log.warn('Ignored a NATS message that is not from a node', { subject });
      },
    });
  }

  get address(): string {
    return this.#cipher.address;
  }

  /** The largest body of a packet. */
  get room(): number {
    return this.connection.maxPayload - SEAL_BYTES;
  }

  async start(secrets: readonly string[]): Promise<void> {
    this.#cipher.secrets = await Promise.all(secrets.map(async (secret) => (await stretch(secret, 'nats')).key));
    await this.connection.start();
  }

  send(address: string | undefined, kind: number, ...body: Uint8Array[]): void {
    const subject = this.#subject(address);
    this.connection.publish(subject, this.#cipher.seal(subject, kind, ...body));
  }

  open(packet: Packet, key: Buffer): Buffer | undefined {
    return this.#cipher.open(packet, key);
  }

  greet(kind: number, { address, ownSlot = 0, theirSlot = 0 }: Partial<Ends> = {}): void {
    const subject = this.#subject(address);
    const body = Buffer.alloc(GREETING_BYTES);
    body.writeUInt32LE(ownSlot, 0);
    body.writeUInt32LE(theirSlot, 4);
    if (kind === ACCEPT || kind === CONFIRM) this.#cipher.key.copy(body, 8);
    this.connection.publish(subject, this.#cipher.sealGreeting(subject, kind, body));
  }

  /** As this end sees it. Nothing, unless the sender has one of this node's secrets. */
  openGreeting(packet: Packet): Greeting | undefined {
    const body = this.#cipher.openGreeting(packet, GREETING_BYTES, MAX_SECRETS);
    if (!body) return undefined;
    return {
      address: packet.from,
      theirSlot: body.readUInt32LE(0),
      ownSlot: body.readUInt32LE(4),
      key: body.subarray(8),
    };
  }

  #subject(address = ALL): string {
    return this.#prefix + address;
  }
}
