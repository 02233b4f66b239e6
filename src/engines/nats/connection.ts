import type { Socket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { type ConnectionOptions, checkServerIdentity, type PeerCertificate } from 'node:tls';
import type * as Nats from '@nats-io/transport-node';
import { codeOf, messageOf, TablemeshError } from '../../base/error.js';
import { KIB } from '../../base/limits.js';
import type { Log } from '../../base/log.js';

/** The official client, which only `tablemesh/nats` loads, and what to connect with. */
export interface NatsClient {
  readonly nats: typeof Nats;
  readonly options: Nats.NodeConnectionOptions;
}

export interface NatsConnectionEvents {
  message(subject: string, data: Uint8Array): void;
  online(): void;
  /** What was on its way, in either direction, may be lost. */
  offline(): void;
}

/** The client's own would give up after 20 s, and take minutes to notice a server that has vanished. */
const DEFAULTS = { maxReconnectAttempts: -1, reconnectTimeWait: 250, pingInterval: 5000, timeout: 5000 };
/** Between tries at a first connection, and after the client has given up. */
const RETRY_MS = 500;
/** For the server to take the last packets. */
const CLOSE_MS = 1000;
const MIN_PAYLOAD_BYTES = KIB;

type Tls = NonNullable<Nats.NodeConnectionOptions['tls']> & Pick<ConnectionOptions, 'checkServerIdentity'>;

/** What the client gave to `tls.connect`, which calls the check as a method of it. */
interface Connecting extends Pick<ConnectionOptions, 'servername' | 'host'> {
  readonly socket?: Socket & { readonly _host?: string | null };
}

/**
 * The client gives Node no name for a server that it dialled by IP address, and Node then checks the certificate
 * against `localhost`. One `host` option would not do, since the client moves between servers.
 */
function checkingAddresses(tls: Tls): Tls {
  const check = tls.checkServerIdentity ?? checkServerIdentity;
  return {
    ...tls,
    checkServerIdentity(this: Connecting | undefined, name: string, certificate: PeerCertificate) {
      const { servername, host, socket } = this ?? {};
      return check(servername || host || socket?._host ? name : (socket?.remoteAddress ?? name), certificate);
    },
  };
}

/** A connection to NATS, with its subscriptions, that comes back for as long as the node runs. */
export class NatsConnection {
  online = false;
  /** What is wrong, for `health()`. */
  problem: string | undefined;
  readonly #client: NatsClient;
  readonly #subjects: readonly string[];
  readonly #log: Log;
  readonly #events: NatsConnectionEvents;
  #connection: Nats.NatsConnection | undefined;
  #retry: NodeJS.Timeout | undefined;
  #tls: Nats.NodeConnectionOptions['tls'];
  #complaints = 0;
  #closed = false;

  constructor(client: NatsClient, subjects: readonly string[], log: Log, events: NatsConnectionEvents) {
    this.#client = client;
    this.#tls = client.options.tls && checkingAddresses(client.options.tls);
    this.#subjects = subjects;
    this.#log = log;
    this.#events = events;
  }

  get maxPayload(): number {
    return Math.max(MIN_PAYLOAD_BYTES, this.#connection?.info?.max_payload ?? 0);
  }

  /** Settles after the first try. It rejects only if the server refused in a way that another try cannot mend. */
  async start(): Promise<void> {
    const error = await this.#connect();
    if (error instanceof TablemeshError) throw error;
  }

  /** At most once. */
  publish(subject: string, packet: Buffer): void {
    try {
      if (this.online) this.#connection?.publish(subject, packet);
    } catch (error) {
      this.#log.warn('Could not publish to NATS', { reason: messageOf(error) });
    }
  }

  /** NATS tells when it refuses a message, but not when it stops refusing. So a problem ends if `publish` draws none. */
  async probe(publish: () => void): Promise<void> {
    const [connection, complaints] = [this.#connection, this.#complaints];
    publish();
    if (!connection || !this.online || !this.problem) return;
    try {
      await roundTrip(connection);
    } catch {
      return; // the loss of the connection is reported by itself
    }
    if (!this.online || this.#complaints !== complaints) return;
    this.problem = undefined;
    this.#log.info('NATS works again');
  }

  async close(): Promise<void> {
    const connection = this.#connection;
    this.#closed = true;
    clearTimeout(this.#retry);
    if (connection && this.online) {
      await new Promise((resolve) => {
        this.#retry = setTimeout(resolve, CLOSE_MS);
        connection.flush().then(resolve, resolve);
      });
      clearTimeout(this.#retry);
    }
    this.online = false;
    // Not awaited: the client waits for its last write, which a frozen server never takes.
    connection?.close().catch(() => {});
  }

  /** Resolves to why it failed. */
  async #connect(): Promise<unknown> {
    const { nats, options } = this.#client;
    let connection: Nats.NatsConnection | undefined;
    let refusal: unknown;
    // A subscription that was refused is not asked for again, so only a new connection can bring it back.
    const refused = (error: unknown): void => {
      refusal ??= error;
      if (this.online) connection?.close().catch(() => {});
    };
    try {
      if (this.#closed) return undefined;
      connection = await nats.connect({ ...DEFAULTS, ...options, ...(this.#tls && { tls: this.#tls }), noEcho: true });
      this.#connection = connection;
      if (this.#closed) throw new Error('The node is closed.');
      this.#watch(connection, refused).catch((error) =>
        this.#log.error('Could not watch the connection to NATS', error),
      );
      this.#subscribe(connection, refused);
      await roundTrip(connection);
      if (refusal) throw refusal;
      if (this.#closed) throw new Error('The node is closed.');
    } catch (cause) {
      connection?.close().catch(() => {});
      if (this.#tls === undefined && codeOf(cause) === 'ERR_TLS_CERT_ALTNAME_INVALID') {
        // The server asked for TLS. To give TLS options before that is known would have demanded it.
        this.#tls = checkingAddresses({});
        return this.#connect();
      }
      const error = this.#explain(cause);
      this.#failed(error);
      return error;
    }
    connection
      .closed()
      .then((error) => this.#failed(this.#explain(refusal ?? error ?? new Error('The client closed the connection.'))));
    this.#up();
    return undefined;
  }

  #subscribe(connection: Nats.NatsConnection, refused: (error: unknown) => void): void {
    if ((connection.info?.max_payload ?? Infinity) < MIN_PAYLOAD_BYTES) {
      throw new TablemeshError('LISTEN_FAILED', `Raise the NATS server's max_payload to ${MIN_PAYLOAD_BYTES} or more.`);
    }
    const callback = (error: Error | null, message: Nats.Msg): void => {
      if (error) {
        refused(error);
        return;
      }
      try {
        this.#events.message(message.subject, message.data);
      } catch (thrown) {
        // It would end the client's reader, and leave the connection deaf.
        this.#log.error('Could not handle a message from NATS', thrown);
      }
    };
    for (const subject of this.#subjects) connection.subscribe(subject, { callback });
  }

  async #watch(connection: Nats.NatsConnection, refused: (error: unknown) => void): Promise<void> {
    for await (const status of connection.status()) {
      if (this.#closed || connection.isClosed()) return;
      if (status.type === 'disconnect') this.#down(`The connection to ${status.server} was lost.`);
      else if (status.type === 'reconnect') this.#up();
      else if (status.type === 'error') this.#erred(messageOf(status.error), refused);
    }
  }

  #erred(said: string, refused: (error: unknown) => void): void {
    if (/maximum subscriptions/i.test(said)) {
      const advice = `A node needs ${this.#subjects.length}. Raise the limit of the server, or of the account.`;
      refused(new Error(`${said}. ${advice}`));
    } else {
      const advice = /permissions/i.test(said)
        ? ". Check that the node's user may use the subjects under tablemesh."
        : '';
      this.#complain(`NATS reports an error. ${said}${advice}`);
    }
  }

  #explain(cause: unknown): unknown {
    const { AuthorizationError, PermissionViolationError, UserAuthenticationExpiredError } = this.#client.nats.errors;
    const refusals = [AuthorizationError, PermissionViolationError, UserAuthenticationExpiredError];
    if (!refusals.some((refusal) => cause instanceof refusal)) return cause;
    const advice = 'Check the credentials given to natsTransport, and that they may use the subjects under tablemesh.';
    return new TablemeshError('AUTH_FAILED', `NATS refused this node: ${messageOf(cause)}. ${advice}`, { cause });
  }

  #failed(error: unknown): void {
    if (this.#closed) return;
    this.#down(`${[this.#client.options.servers].flat().join(', ')}: ${messageOf(error)}`);
    this.#retry = setTimeout(() => this.#connect(), RETRY_MS);
  }

  #up(): void {
    this.online = true;
    this.problem = undefined;
    this.#log.info('Connected to NATS', { server: this.#connection?.getServer() });
    this.#events.online();
  }

  #down(reason: string): void {
    this.online = false;
    this.#complain(`not connected to NATS, and still trying. ${reason}`);
    this.#events.offline();
  }

  #complain(problem: string): void {
    this.#complaints++;
    this.problem = problem;
    this.#log.warn('NATS is not working', { problem });
  }
}

/** Once it resolves, every error that the server has for what was sent before it has been handled. */
async function roundTrip(connection: Nats.NatsConnection): Promise<void> {
  await connection.flush();
  await nextTurn();
}
