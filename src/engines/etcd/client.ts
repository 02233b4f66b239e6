import type { Etcd3, IOptions } from 'etcd3';
import { messageOf, TablemeshError } from '../../base/error.js';
import { EtcdMember, type MemberOptions } from './member.js';

export interface EtcdSetup {
  readonly Client: typeof Etcd3;
  readonly hosts: readonly string[];
  readonly prefix: string;
  readonly leaseMs: number;
  readonly requestTimeoutMs: number;
  readonly pollMs: number;
  readonly connection: Pick<IOptions, 'auth' | 'credentials' | 'grpcOptions'>;
}

/** The client would send a request again by itself, and a change whose answer was lost must not be made twice. */
const NO_RETRY = { execute: (call: () => unknown) => call() } as never;

/** All keys that begin with `prefix`, which ends in a character below U+007F. */
export function keysFrom(prefix: string): { key: Buffer; range_end: Buffer } {
  const end = Buffer.from(prefix);
  end[end.length - 1]++;
  return { key: Buffer.from(prefix), range_end: end };
}

/** Talks to one member of etcd, and moves on to the next when that one fails. Every request has a deadline. */
export class EtcdClient {
  /** Of every key of this cluster. */
  readonly prefix: string;
  readonly #setup: EtcdSetup;
  readonly #members: EtcdMember[];
  #current: number;
  #closed = false;

  constructor(setup: EtcdSetup, cluster: string) {
    const { Client, hosts, connection, requestTimeoutMs } = setup;
    const options: MemberOptions = {
      ...connection,
      grpcOptions: {
        'grpc.use_local_subchannel_pool': 1,
        'grpc.max_reconnect_backoff_ms': 1000,
        'grpc.max_receive_message_length': -1,
        ...connection.grpcOptions,
      },
      defaultCallOptions: () => ({ deadline: Date.now() + requestTimeoutMs }),
      faultHandling: { global: NO_RETRY, host: () => NO_RETRY },
    };
    this.prefix = `${setup.prefix}${cluster.replace(/[%/]/g, encodeURIComponent)}/`;
    this.#setup = setup;
    this.#members = hosts.map((host) => new EtcdMember(Client, host, options));
    this.#current = Math.floor(Math.random() * hosts.length);
  }

  /** Rejects with the client's own error. */
  async once<Result>(request: (member: Etcd3) => PromiseLike<Result>): Promise<Result> {
    const asked = this.#current;
    if (this.#closed) throw new Error('The node is closed.');
    try {
      return await this.#members[asked].ask(request);
    } catch (error) {
      if (this.#current === asked) this.#current = (asked + 1) % this.#members.length;
      throw error;
    }
  }

  /** For a request that may be repeated. Rejects with `COORDINATOR_UNAVAILABLE` once each member has failed. */
  async any<Result>(request: (member: Etcd3) => PromiseLike<Result>): Promise<Result> {
    for (let left = this.#members.length; ; ) {
      try {
        return await this.once(request);
      } catch (error) {
        if (--left === 0) throw this.unavailable(messageOf(error), error);
      }
    }
  }

  unavailable(reason: string, cause?: unknown): TablemeshError {
    const message = `etcd at ${this.#setup.hosts.join(', ')} cannot be used: ${reason.replace(/\.?\s*(Resolution note:\s*)?$/, '.')}`;
    return new TablemeshError('COORDINATOR_UNAVAILABLE', `${message} The tables carry on.`, { cause });
  }

  close(): void {
    this.#closed = true;
    for (const member of this.#members) member.close();
  }
}
