import type * as SocketIo from 'socket.io-adapter';
import { loadDependency, tooOld } from '../../base/dependency.js';
import { checkStoreOptions, NODE, PREFIX } from '../../client/store-options.js';
import { hostOf } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import { NamespaceChannel } from './channel.js';
import { type SocketDetails, sendableSockets } from './payload.js';
import requireAdapter from './require-adapter.cjs';

export interface AdapterOptions {
  node: TablemeshNode;
  /** Servers with different prefixes do not hear each other. Default: `''`. */
  prefix?: string;
}

/** What `io.of(name).adapter` is. */
export interface MeshAdapter extends SocketIo.Adapter {
  /** The names of the namespace's rooms, on every server. */
  allRooms(): Promise<Set<string>>;
}

type Targets = SocketIo.BroadcastOptions;
/** `roomsOnly` lets a server answer `fetchSockets` with all its rooms, as if they were one socket's. */
type Flags = SocketIo.BroadcastFlags & { roomsOnly?: boolean };

/** The sockets in one message of an answer, so that the answer as a whole has no limit. */
const SOCKETS_PER_PART = 500;

function here(targets: Targets): Targets {
  return { ...targets, flags: { ...targets.flags, local: true } };
}

/** For Socket.IO's `adapter`: rooms, broadcasts and server-side events reach the servers on every node. */
export function createAdapter(options: AdapterOptions): (namespace: { name: string }) => MeshAdapter {
  const { node, prefix = '' } = checkStoreOptions('createAdapter', options, { node: NODE, prefix: PREFIX });
  const { log } = hostOf(node, 'createAdapter');
  const { Adapter, ClusterAdapterWithHeartbeat, MessageType } = loadDependency<typeof SocketIo>(
    'socket.io',
    'socket.io-adapter',
    requireAdapter,
  );
  // In a bundle, this is the only sign of the version.
  if (!ClusterAdapterWithHeartbeat) throw tooOld('socket.io', 'socket.io-adapter');

  /** The base class acts on this server's sockets only after an `await`. This one does so at once, as Socket.IO alone does. */
  class NodeAdapter extends ClusterAdapterWithHeartbeat implements MeshAdapter {
    readonly #channel: NamespaceChannel;

    constructor(namespace: { name: string }) {
      super(namespace, {});
      // The links say which servers are alive, so a namespace needs no timer of its own.
      clearInterval((this as unknown as { cleanupTimer: NodeJS.Timeout }).cleanupTimer);
      // Offsets are for connection state recovery, which needs the events to be stored.
      Object.assign(this, { scheduleHeartbeat() {}, addOffsetIfNecessary() {} });
      this.#channel = new NamespaceChannel(node as TablemeshNode, prefix, namespace.name, {
        uid: this.uid,
        receive: (message) => this.onMessage(message),
        greet: () => this.publish({ type: MessageType.INITIAL_HEARTBEAT }),
        beat: () => this.publish({ type: MessageType.HEARTBEAT }),
        lost: (uid) => this.onMessage({ type: MessageType.ADAPTER_CLOSE, uid, nsp: namespace.name }),
      });
      this.#channel.open();
    }

    /** Not every release of Socket.IO calls it, so the constructor greets. */
    override init(): void {}

    override close(): void {
      super.close();
      this.#channel.close();
    }

    override onMessage(message: SocketIo.ClusterMessage): void {
      if (message.type === MessageType.ADAPTER_CLOSE) this.#channel.forget(message.uid);
      if (message.type !== MessageType.FETCH_SOCKETS || !(message.data.opts.flags as Flags | undefined)?.roomsOnly) {
        super.onMessage(message);
        return;
      }
      this.publishResponse(message.uid, {
        type: MessageType.FETCH_SOCKETS_RESPONSE,
        data: { requestId: message.data.requestId, sockets: [{ rooms: [...this.rooms.keys()] }] },
      } as never);
    }

    async allRooms(): Promise<Set<string>> {
      const flags: Flags = { roomsOnly: true };
      const sockets: { rooms: Iterable<string> }[] = await this.fetchSockets({
        rooms: new Set(),
        except: new Set(),
        flags,
      });
      return new Set([...this.rooms.keys(), ...sockets.flatMap(({ rooms }) => [...rooms])]);
    }

    override broadcast(packet: unknown, targets: Targets): Promise<void> {
      this.#tellOthers(MessageType.BROADCAST, targets, { packet });
      // Past the base class, so that a packet which cannot be encoded throws to the caller.
      Adapter.prototype.broadcast.call(this, packet, targets);
      return Promise.resolve();
    }

    override addSockets(targets: Targets, rooms: string[]): Promise<void> {
      this.#tellOthers(MessageType.SOCKETS_JOIN, targets, { rooms });
      return super.addSockets(here(targets), rooms);
    }

    override delSockets(targets: Targets, rooms: string[]): Promise<void> {
      this.#tellOthers(MessageType.SOCKETS_LEAVE, targets, { rooms });
      return super.delSockets(here(targets), rooms);
    }

    override disconnectSockets(targets: Targets, close: boolean): Promise<void> {
      this.#tellOthers(MessageType.DISCONNECT_SOCKETS, targets, { close });
      return super.disconnectSockets(here(targets), close);
    }

    override async serverCount(): Promise<number> {
      await this.#channel.greeting;
      return super.serverCount();
    }

    override async serverSideEmit(packet: unknown[]): Promise<unknown> {
      const ack = packet.at(-1);
      if (typeof ack !== 'function') return super.serverSideEmit(packet);
      if (this.#channel.greeting) await this.#channel.greeting;
      const answered = (error: unknown, answers: unknown): unknown => {
        if (error) this.#dropClosed();
        return ack(error, answers);
      };
      return super.serverSideEmit(packet.with(-1, answered));
    }

    override fetchSockets(targets: Targets): ReturnType<SocketIo.Adapter['fetchSockets']> {
      return super.fetchSockets(targets).catch((error) => {
        this.#dropClosed();
        throw error;
      });
    }

    protected async doPublish(message: SocketIo.ClusterMessage): Promise<string> {
      this.#channel.publish(message);
      return '';
    }

    protected async doPublishResponse(uid: string, response: SocketIo.ClusterResponse): Promise<void> {
      if (response.type !== MessageType.FETCH_SOCKETS_RESPONSE) return this.#channel.respond(uid, response);
      const sockets = response.data.sockets as SocketDetails[];
      const cut = (): void =>
        log.warn(
          "Left out of fetchSockets a part of a socket's data or handshake that has no JSON form, such as a cycle",
        );
      for (let from = 0; from === 0 || from < sockets.length; from += SOCKETS_PER_PART) {
        const to = from + SOCKETS_PER_PART;
        const data = { ...response.data, sockets: sendableSockets(sockets.slice(from, to), cut) };
        // The asker takes a part that names no server, and goes on waiting for the one that does.
        this.#channel.respond(uid, { ...response, uid: to < sockets.length ? '' : response.uid, data });
      }
    }

    /** A server's goodbye is lost if too much waited for this node, and then every question would time out. */
    #dropClosed(): void {
      this.#channel.probe({ type: MessageType.HEARTBEAT, uid: this.uid, nsp: this.nsp.name });
    }

    #tellOthers(type: SocketIo.MessageType, { rooms, except = new Set(), flags }: Targets, data: object): void {
      if (!flags?.local)
        this.publish({ type, data: { ...data, opts: { rooms: [...rooms], except: [...except], flags } } } as never);
    }
  }

  return function adapterOf(namespace) {
    return new NodeAdapter(namespace);
  };
}
