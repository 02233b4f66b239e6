import type { Log } from '../base/log.js';

/** An ordered stream of frames to one other node, which has proved that it holds the secret. */
export interface Socket {
  /** The host that the other end is on, where the transport knows it. */
  readonly remoteHost?: string;
  /** Bytes that have arrived, those of a frame that is not whole yet included, where the transport knows that. */
  bytesRead?(): number;
  /** A frame is at most 64 KiB and one byte. */
  send(frame: Uint8Array): void;
  /** Closes once what was sent is on its way. */
  close(): void;
  destroy(): void;
}

export interface SocketEvents {
  frame(frame: Buffer): void;
  closed(error?: unknown): void;
}

/** One node's use of a transport. No callback is called before the call that took it has returned. */
export interface Endpoint {
  /** `done` gets the address at which other nodes can dial this one. */
  listen(accept: (socket: Socket) => SocketEvents, done: (error: unknown, address?: string) => void): void;
  /**
   * Calls one of the two, within seconds. A wrong secret fails with `AUTH_FAILED`, and a process that is there but does
   * not answer with `TIMEOUT`.
   */
  dial(address: string, opened: (socket: Socket) => SocketEvents, failed: (error: unknown) => void): void;
  /** For a transport that knows who else uses it. Called once it listens. `complete`: no one else is to be waited for. */
  search?(found: (addresses: readonly string[], complete: boolean) => void): void;
  /** For a transport that can reach several sockets with one copy. To each it is as if it had been sent the frame. */
  multicast?(sockets: readonly Socket[], frame: Uint8Array): void;
  /**
   * For a process that exits: calls `say`, and blocks for a moment until what was sent on these sockets has arrived.
   * Each comes with the address of its other end. Returns whether it has arrived at any.
   */
  finalFlush?(sockets: ReadonlyMap<Socket, string>, say: () => void): boolean;
  /** What is wrong with the transport itself, as a sentence. */
  readonly problem?: string;
  /** Stops listening and dialling, and calls `done` when every socket is closed. */
  close(done: () => void): void;
}

/** What a transport is told of its node. */
export interface EndpointOptions {
  readonly cluster: string;
  /** The current secret, then those that are also accepted. Empty if the user gave none. */
  readonly secrets: readonly string[];
  readonly log: Log;
}

/** A way for nodes to reach each other in place of the WebSocket mesh, such as `natsTransport` gives. */
export interface Transport {
  readonly kind: 'transport';
  readonly name: string;
  /** @internal */
  open(options: EndpointOptions): Endpoint;
}
