import type * as Nats from '@nats-io/transport-node';
import { messageOf, TablemeshError } from '../../base/error.js';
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
  #closed = false;

  constructor(client: NatsClient, subjects: readonly string[], log: Log, events: NatsConnectionEvents) {
    this.#client = client;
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
    try {
      if (this.#closed) return undefined;
      connection = await nats.connect({ ...DEFAULTS, ...options, noEcho: true });
      this.#connection = connection;
      if (this.#closed) throw new Error('The node is closed.');
      await this.#subscribe(connection);
      if (this.#closed) throw new Error('The node is closed.');
    } catch (cause) {
      connection?.close().catch(() => {});
      const error = this.#explain(cause);
      this.#failed(error);
      return error;
    }
    this.#watch(connection).catch((error) => this.#log.error('Could not watch the connection to NATS', error));
    connection.closed().then((error) => this.#failed(error ?? new Error('The client closed the connection.')));
    this.#up();
    return undefined;
  }

  async #subscribe(connection: Nats.NatsConnection): Promise<void> {
    if ((connection.info?.max_payload ?? Infinity) < MIN_PAYLOAD_BYTES) {
      throw new TablemeshError('LISTEN_FAILED', `Raise the NATS server's max_payload to ${MIN_PAYLOAD_BYTES} or more.`);
    }
    let refusal: unknown;
    const callback = (error: Error | null, message: Nats.Msg): void => {
      if (error) {
        refusal = error;
        // The client forgets a subscription that was refused, so only a new connection can bring it back.
        if (this.online) connection.close().catch(() => {});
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
    await connection.flush();
    if (refusal) throw refusal;
  }

  async #watch(connection: Nats.NatsConnection): Promise<void> {
    for await (const status of connection.status()) {
      if (this.#closed || connection.isClosed()) return;
      if (status.type === 'disconnect') this.#down(`The connection to ${status.server} was lost.`);
      else if (status.type === 'reconnect') this.#up();
      else if (status.type === 'error') this.#complain(`NATS reports an error. ${messageOf(status.error)}`);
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
    this.problem = problem;
    this.#log.warn('NATS is not working', { problem });
  }
}
