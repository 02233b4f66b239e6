import type { Socket } from 'node:net';
import { type ConnectionOptions, checkServerIdentity, type PeerCertificate } from 'node:tls';
import type * as Nats from '@nats-io/transport-node';

type Tls = NonNullable<Nats.NodeConnectionOptions['tls']> & Pick<ConnectionOptions, 'checkServerIdentity'>;

/** What the client gave to `tls.connect`, which calls the check as a method of it. */
interface Connecting extends Pick<ConnectionOptions, 'servername' | 'host'> {
  readonly socket?: Socket & { readonly _host?: string | null };
}

/**
 * The client gives Node no name for a server that it dialled by IP address, and Node then checks the certificate
 * against `localhost`. One `host` option would not do, since the client moves between servers.
 */
export function checkingAddresses(tls: Tls): Tls {
  const check = tls.checkServerIdentity ?? checkServerIdentity;
  return {
    ...tls,
    checkServerIdentity(this: Connecting | undefined, name: string, certificate: PeerCertificate) {
      const { servername, host, socket } = this ?? {};
      return check(servername || host || socket?._host ? name : (socket?.remoteAddress ?? name), certificate);
    },
  };
}
