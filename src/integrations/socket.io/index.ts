import type * as SocketIo from 'socket.io-adapter';
import { loadDependency } from '../../base/dependency.js';
import { TablemeshError } from '../../base/error.js';
import { hostOf } from '../../node/host.js';
import { checkStoreOptions, NODE, PREFIX } from '../../node/lent-node.js';
import type { TablemeshNode } from '../../node/node.js';
import { Line } from './line.js';
import requireAdapter from './require-adapter.cjs';

export interface AdapterOptions {
  node: TablemeshNode;
  /** Servers with different prefixes do not hear each other. Default: `''`. */
  prefix?: string;
}

type Targets = SocketIo.BroadcastOptions;

function here(targets: Targets): Targets {
  return { ...targets, flags: { ...targets.flags, local: true } };
}

/** For Socket.IO's `adapter`: rooms, broadcasts and server-side events reach the servers on every node. */
export function createAdapter(options: AdapterOptions): (namespace: { name: string }) => SocketIo.Adapter {
  const { node, prefix = '' } = checkStoreOptions('createAdapter', options, { node: NODE, prefix: PREFIX });
  hostOf(node, 'createAdapter');
  const { Adapter, ClusterAdapterWithHeartbeat, MessageType } = loadDependency<typeof SocketIo>(
    'socket.io',
    'socket.io-adapter',
    requireAdapter,
  );
  if (!ClusterAdapterWithHeartbeat) {
    const message =
      'tablemesh/socket.io needs socket.io-adapter 2.5.5 or later. Run: npm update socket.io socket.io-adapter';
    throw new TablemeshError('MISSING_DEPENDENCY', message);
  }

  /** The base class acts on this server's sockets only after an `await`. This one does so at once, as Socket.IO alone does. */
  class MeshAdapter extends ClusterAdapterWithHeartbeat {
    readonly #line: Line;

    constructor(namespace: { name: string }) {
      super(namespace, {});
      this.#line = new Line(node as TablemeshNode, prefix, namespace.name, {
        uid: this.uid,
        receive: (message) => this.onMessage(message),
        greet: () => this.publish({ type: MessageType.INITIAL_HEARTBEAT }),
        lost: (uid) => this.onMessage({ type: MessageType.ADAPTER_CLOSE, uid, nsp: namespace.name }),
      });
      this.#line.open();
      // Offsets are for connection state recovery, which needs the events to be stored.
      Object.assign(this, { addOffsetIfNecessary() {} });
    }

    /** Not every release of Socket.IO calls it, so the constructor greets. */
    override init(): void {}

    override close(): void {
      super.close();
      this.#line.close();
    }

    override onMessage(message: SocketIo.ClusterMessage): void {
      if (message.type === MessageType.ADAPTER_CLOSE) this.#line.forget(message.uid);
      super.onMessage(message);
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
      await this.#line.greeting;
      return super.serverCount();
    }

    override async serverSideEmit(packet: unknown[]): Promise<unknown> {
      if (this.#line.greeting && typeof packet.at(-1) === 'function') await this.#line.greeting;
      return super.serverSideEmit(packet);
    }

    protected async doPublish(message: SocketIo.ClusterMessage): Promise<string> {
      this.#line.publish(message);
      return '';
    }

    protected async doPublishResponse(uid: string, response: SocketIo.ClusterResponse): Promise<void> {
      this.#line.respond(uid, response);
    }

    #tellOthers(type: SocketIo.MessageType, { rooms, except = new Set(), flags }: Targets, data: object): void {
      if (!flags?.local)
        this.publish({ type, data: { ...data, opts: { rooms: [...rooms], except: [...except], flags } } } as never);
    }
  }

  return function adapterOf(namespace) {
    return new MeshAdapter(namespace);
  };
}
