import { isIP } from 'node:net';
import { checkServerIdentity, type PeerCertificate } from 'node:tls';
import type { Etcd3, IOptions } from 'etcd3';
import { messageOf } from '../../base/error.js';
import { parseAddress } from '../../cluster/address.js';

export type MemberOptions = Omit<IOptions, 'hosts'>;

/** The parts of etcd3 that it has no option for. */
interface Etcd3Internals {
  readonly pool?: {
    readonly authenticator?: { invalidateMetadata?(): void };
    readonly hosts?: { channelCredentials: object }[];
  };
}

interface CredentialsClass {
  createSsl(root?: Buffer, key?: Buffer, chain?: Buffer, verify?: object): object;
}

const NAME_OVERRIDE = 'grpc.ssl_target_name_override';
/** Is sent in place of an IP address, and never checked. */
const NO_NAME = 'etcd.invalid';
/** etcd turned the request down for its token, and did nothing. */
const STALE_TOKEN = /invalid auth token|revision (of auth store|in header) is old/;
/** The answer to a login while etcd's auth is off. */
const AUTH_IS_OFF = /authentication is not enabled/;
/** The answers to a request with no token once it is on. The second is for the user that a certificate names. */
const AUTH_IS_ON = /user name is empty|permission denied/;
/** For one request. Each change of a user or role outdates every JWT, and such changes come in runs. */
const MAX_LOGINS = 3;

/** The connections to one member of etcd. */
export class EtcdMember {
  readonly #client: Etcd3;
  readonly #anonymous: Etcd3 | undefined;
  /** Requests go with no token until etcd asks for one, as those of its own client do. */
  #isAuthOff = false;

  constructor(Client: typeof Etcd3, host: string, options: MemberOptions) {
    this.#client = connect(Client, host, options);
    if (!options.auth) return;
    // By itself etcd3 opens a channel for each try to log in, never closes it, and leaves out `grpcOptions`. While etcd
    // is down that fills the memory, and puts off the next connection for up to two minutes.
    const anonymous = connect(Client, host, { ...options, auth: undefined });
    this.#anonymous = anonymous;
    Object.assign(poolOf(this.#client)?.authenticator ?? {}, {
      getCredentialsFromHost: async (_host: string, name: string, password: string) =>
        (await anonymous.auth.authenticate({ name, password })).token,
    });
  }

  /** etcd3 logs in again only for an expired token, and never for a stream, which a lease is renewed by. */
  async ask<Result>(request: (client: Etcd3) => PromiseLike<Result>): Promise<Result> {
    for (let logins = 0; ; logins++) {
      const anonymous = this.#isAuthOff ? this.#anonymous : undefined;
      try {
        return await request(anonymous ?? this.#client);
      } catch (error) {
        const reason = messageOf(error);
        const isAuthOff = AUTH_IS_OFF.test(reason);
        if (!this.#anonymous || !(isAuthOff || (anonymous ? AUTH_IS_ON : STALE_TOKEN).test(reason))) throw error;
        this.#isAuthOff = isAuthOff;
        poolOf(this.#client)?.authenticator?.invalidateMetadata?.();
        if (logins === MAX_LOGINS) throw error;
      }
    }
  }

  close(): void {
    this.#client.close();
    this.#anonymous?.close();
  }
}

function poolOf(client: Etcd3): Etcd3Internals['pool'] {
  return (client as unknown as Etcd3Internals).pool;
}

/** gRPC gives TLS an IP address as the server's name, which Node 26 refuses. The certificate must still have that IP. */
function connect(Client: typeof Etcd3, host: string, options: MemberOptions): Etcd3 {
  const { credentials, grpcOptions } = options;
  const name = String(grpcOptions?.[NAME_OVERRIDE] ?? parseAddress(host.replace(/^https?:\/\//, ''))?.host);
  if (!isIP(name) || !(credentials || host.startsWith('https:'))) return new Client({ ...options, hosts: host });
  const client = new Client({ ...options, hosts: host, grpcOptions: { ...grpcOptions, [NAME_OVERRIDE]: NO_NAME } });
  const verify = {
    checkServerIdentity: (_: string, certificate: PeerCertificate) => checkServerIdentity(name, certificate),
  };
  for (const one of poolOf(client)?.hosts ?? []) {
    // The class of the copy of gRPC that etcd3 loaded.
    const Credentials = one.channelCredentials.constructor as unknown as CredentialsClass;
    const { rootCertificate, privateKey, certChain } = credentials ?? {};
    one.channelCredentials = Credentials.createSsl(rootCertificate, privateKey, certChain, verify);
  }
  return client;
}
