import { Emitter } from '../../base/emitter.js';
import { codeOf, messageOf, TablemeshError } from '../../base/error.js';
import { RESERVED } from '../../base/limits.js';
import { checkArgument, checkOptions, FUNCTION, invalidOption, NAME } from '../../base/options.js';
import { andThen } from '../../base/soon.js';
import { DEFAULT_TIMEOUT_MS, WAIT_RULES, type WaitOptions, wait } from '../../base/wait.js';
import type { ClientHost } from '../../client/host.js';
import { clientHostOf, type NodeOrClient, storeHostOf } from '../../client/store-options.js';
import type { AnyName, Asked, HandlerOf, ReplyOf, Sent } from '../../cluster/api.js';
import type { Sender } from '../../cluster/channel-options.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { ValueEncoder } from '../../codec/value-encoder.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Table } from '../../tables/table/table.js';
import { byOwner, FORGET_AFTER_MS, LiveRows, type Owner } from '../live-rows.js';
import { Balancer } from './balancer.js';
import { healthCheckOf, repeatCheck } from './health-check.js';
import {
  CALL_RULES,
  CAST_RULES,
  type CallOptions,
  type CastOptions,
  QUERY_RULES,
  SERVICE_RULES,
  type ServiceOptions,
  type ServiceQuery,
} from './options.js';

export type { CallOptions, CastOptions, ServiceOptions, ServiceQuery };

/** One registration of a service, on an online node. */
export interface ServiceInstance {
  readonly id: string;
  readonly name: string;
  readonly node: string;
  readonly capabilities: readonly string[];
  readonly meta: unknown;
  readonly healthy: boolean;
}

const TABLE = 'services';

type Row = Omit<ServiceInstance, 'node'> & { readonly seat: number };
type Handler = (message: never, sender: Sender) => unknown;

function topicOf(kind: 'call' | 'cast', { name, id }: Pick<Row, 'name' | 'id'>): string {
  return `${RESERVED}${kind}:${name}/${id}`;
}

/** For a message that is not sent at once. The caller may change its own as soon as the call returns. */
function copyOf(encoder: ValueEncoder, message: unknown): unknown {
  return message === undefined ? undefined : new ValueDecoder().mutable(encoder.encode(message, 'message'));
}

function instanceOf({ id, name, node, capabilities, meta, healthy }: Row & Owner): ServiceInstance {
  return { id, name, node, capabilities, meta, healthy };
}

/** Named handlers that any node can find and call. `Api` types them, as in `{ add(pair: [number, number]): number }`. */
export class Services<Api = unknown> extends Emitter<{
  up: ServiceInstance;
  down: ServiceInstance;
  health: ServiceInstance;
}> {
  readonly #given: NodeOrClient;
  /** A client only calls and casts. */
  readonly #client: ClientHost | undefined;
  readonly #balancer: Balancer;
  readonly #rows!: LiveRows<Row>;
  /** By the key of its row. */
  readonly #announced!: Map<string, ServiceInstance>;

  constructor(node: NodeOrClient) {
    const host = storeHostOf(node, 'Services');
    super(host.log, ['up', 'down', 'health']);
    this.#given = node;
    this.#client = clientHostOf(node);
    this.#balancer = new Balancer(host.runtime);
    if (this.#client) return;
    this.#rows = new LiveRows(this.#node, TABLE, {
      forgetAfterMs: FORGET_AFTER_MS,
      indexes: ['name'],
      changed: (keys) => this.#changed(keys),
    });
    this.#announced = new Map(this.#online(this.#rows.table.keys()));
  }

  /** To read and watch. The layout of its rows is no promise. */
  get table(): Table<unknown, string> {
    hostOf(this.#given, 'services.table');
    return this.#rows.table as Table<unknown, string>;
  }

  get #node(): TablemeshNode {
    return this.#given as TablemeshNode;
  }

  get #host(): NodeHost {
    return hostOf(this.#given);
  }

  /** @internal */
  protected override checkEvents(): void {
    hostOf(this.#given, 'services.on');
  }

  /** Resolves, once the online peers know of the instance, to a function that removes it. A rejection leaves none. */
  register<Name extends Asked<Api>>(
    name: Name,
    handler: HandlerOf<Api[Name]>,
    options?: ServiceOptions,
  ): Promise<(options?: WaitOptions) => Promise<void>>;
  /** Resolves, once the online peers know of the instance, to a function that removes it. A rejection leaves none. */
  register<Message = unknown, Reply = unknown>(
    name: AnyName<Api>,
    handler: (message: Message, sender: Sender) => Reply | PromiseLike<Reply>,
    options?: ServiceOptions,
  ): Promise<(options?: WaitOptions) => Promise<void>>;
  async register(
    name: string,
    handler: Handler,
    options?: ServiceOptions,
  ): Promise<(options?: WaitOptions) => Promise<void>> {
    checkArgument('register', 'the name', name, NAME);
    checkArgument('register', 'the handler', handler, FUNCTION);
    const checked = checkOptions('register', options, SERVICE_RULES);
    const { capabilities = [], meta, health, healthIntervalMs = 1000, healthTimeoutMs = 5000 } = checked;
    const { timeoutMs = DEFAULT_TIMEOUT_MS, signal } = checked;
    const host = hostOf(this.#given, 'register');
    const endsAt = host.runtime.monotonic() + timeoutMs;
    const id = host.runtime.randomId().toString(36);
    const removed = new AbortController();
    const check = health && healthCheckOf(host, name, health, { timeoutMs: healthTimeoutMs, signal: removed.signal });
    const remove = (): void => {
      host.beforeClose.delete(remove);
      removed.abort();
    };
    host.beforeClose.add(remove);
    try {
      const first = (resolve: (healthy: boolean) => void): undefined => void check?.().then(resolve);
      const silent = (): string => 'Its health check has not answered.';
      const healthy = !check || (await wait('register', { timeoutMs, signal }, first, silent));
      if (removed.signal.aborted) throw new TablemeshError('CLOSED', 'The node is closing.');
      const row = { id, name, capabilities: [...new Set(capabilities)], meta, healthy };
      const report = this.#offer(row, handler, removed.signal);
      if (check) repeatCheck(host, check, healthIntervalMs, removed.signal, report);
      const leftMs = Math.max(1, Math.ceil(endsAt - host.runtime.monotonic()));
      const advice = (): string => 'Not every online node has confirmed it. See node.health(), and register again.';
      await host.waits.until('register', { timeoutMs: leftMs, signal }, host.waits.flushed('all'), advice);
    } catch (error) {
      remove();
      throw error;
    }
    return async (waitOptions) => {
      checkOptions('unregister', waitOptions, WAIT_RULES);
      remove();
      if (!host.life.closing) await this.#node.flush(waitOptions);
    };
  }

  /** The instances on online nodes that match. */
  discover(query?: ServiceQuery): ServiceInstance[] {
    hostOf(this.#given, 'discover');
    return this.#find(checkOptions('discover', query, QUERY_RULES)).map(instanceOf);
  }

  /** Sends `message` to one healthy instance, and resolves to its reply. No handler runs twice for one call. */
  call<Name extends Asked<Api>>(name: Name, ...sent: Sent<Api[Name], CallOptions>): Promise<ReplyOf<Api[Name]>>;
  /** Sends `message` to one healthy instance, and resolves to its reply. No handler runs twice for one call. */
  call<Reply = unknown>(name: AnyName<Api>, message?: unknown, options?: CallOptions): Promise<Reply>;
  async call<Reply>(name: string, message?: unknown, options?: CallOptions): Promise<Reply> {
    const checked = checkOptions('call', options, CALL_RULES);
    checkArgument('call', 'the name', name, NAME);
    const { timeoutMs = DEFAULT_TIMEOUT_MS, signal } = checked;
    if (this.#client)
      return this.#send('call', name, copyOf(this.#client.connection.encoder, message), checked) as Reply;
    const { life, waits } = this.#host;
    const waiting = life.ready ? waits.current({ timeoutMs, signal }) : this.#found(name, checked);
    return (
      waiting ? this.#callAfter(waiting, name, message, checked) : this.#send('call', name, message, checked)
    ) as Reply;
  }

  /** Sends `message` to one healthy instance, at most once. On a node it throws if there is none. Later failures are logged. */
  cast<Name extends Asked<Api>>(name: Name, ...sent: Sent<Api[Name], CastOptions>): void;
  /** Sends `message` to one healthy instance, at most once. On a node it throws if there is none. Later failures are logged. */
  cast(name: AnyName<Api>, message?: unknown, options?: CastOptions): void;
  cast(name: string, message?: unknown, options?: CastOptions): void {
    const { log } = storeHostOf(this.#given);
    const checked = checkOptions('cast', options, CAST_RULES);
    // The request would refuse it too, but only in a promise that the caller never sees.
    const copy = copyOf((this.#client?.connection ?? this.#host).encoder, message);
    this.#send('cast', name, copy, checked).catch((error) =>
      log.warn('A cast may not have been delivered', { service: name, code: codeOf(error) }),
    );
  }

  /** A node that is still joining does not yet know what is offered. Any instance will do, but a key needs them all. */
  #found(name: string, options: CallOptions): Promise<unknown> {
    const { timeoutMs = DEFAULT_TIMEOUT_MS, signal, capabilities, key, strategy } = options;
    const { life, waits } = this.#host;
    const isKeyed = key !== undefined || typeof strategy === 'object';
    const advice = (): string => 'The node is still joining, and nothing was sent.';
    const found = (): boolean =>
      life.isReady() || (!isKeyed && this.#find({ name, capabilities, healthy: true }).length > 0);
    return waits.until('call', { timeoutMs, signal }, () => found() || undefined, advice);
  }

  async #callAfter(waiting: Promise<unknown>, name: string, message: unknown, options: CallOptions): Promise<unknown> {
    const host = this.#host;
    const endsAt = host.runtime.monotonic() + (options.timeoutMs ?? DEFAULT_TIMEOUT_MS);
    waiting.catch(() => {}); // nobody awaits it if the message is refused
    const copy = copyOf(host.encoder, message);
    await waiting;
    const leftMs = Math.max(1, Math.ceil(endsAt - host.runtime.monotonic()));
    return this.#send('call', name, copy, { ...options, timeoutMs: leftMs });
  }

  /** Lists the instance and answers for it until `removed` aborts. Returns what records its health. */
  #offer(row: Omit<Row, 'seat'>, handler: Handler, removed: AbortSignal): (healthy: boolean) => void {
    // For each name with several instances on this node, a seat below which all are taken.
    const taken = this.#host.shared('service seats', () => new Map<string, number>());
    let seat = taken.get(row.name) ?? 0;
    while (this.#rows.own(`${seat}/${row.name}`)) seat++;
    if (seat > 0) taken.set(row.name, seat);
    const item = `${seat}/${row.name}`;
    this.#rows.put({ ...row, seat }, item);
    const stops = this.#serve(row, handler);
    removed.addEventListener('abort', () => {
      for (const stop of stops) stop();
      this.#rows.put(undefined, item);
      if (seat === 0) taken.delete(row.name);
      else if (seat < (taken.get(row.name) ?? 0)) taken.set(row.name, seat);
    });
    return (healthy) => {
      const listed = this.#rows.own(item);
      if (listed && listed.healthy !== healthy) this.#rows.put({ ...listed, healthy }, item);
    };
  }

  #serve(instance: Pick<Row, 'name' | 'id'>, handler: Handler): (() => void)[] {
    const { channels } = this.#node;
    const { log } = this.#host;
    return [
      channels.handle<never>(topicOf('call', instance), async (message, sender) => {
        try {
          return await handler(message, sender);
        } catch (error) {
          // On a reserved topic our own errors keep their code, and one from inside the handler would pass for the call's.
          if (!(error instanceof TablemeshError)) throw error;
          throw Object.assign(new Error(messageOf(error)), { name: error.name, code: error.code });
        }
      }),
      channels.handle<never>(topicOf('cast', instance), (message, sender) =>
        log.guard('A service handler', () => handler(message, sender), { service: instance.name }),
      ),
    ];
  }

  /** Throws at once if there is no instance. One that was removed while the message travelled is passed over. */
  #send(kind: 'call' | 'cast', name: string, message: unknown, options: CallOptions): Promise<unknown> {
    checkArgument(kind, 'the name', name, NAME);
    const { key, strategy: given, capabilities = [], timeoutMs = DEFAULT_TIMEOUT_MS, ...sending } = options;
    if (key !== undefined && given !== undefined) throw invalidOption(`${kind}: give key or strategy, not both.`);
    const strategy = key === undefined ? (given ?? 'round-robin') : { key };
    const group = JSON.stringify([name, capabilities.toSorted()]);
    const client = this.#client;
    const { runtime } = storeHostOf(this.#given);
    const endsAt = runtime.monotonic() + timeoutMs;
    const gone = new Set<string>();
    const sendTo = (named: readonly (Row & Owner)[], leftMs: number): Promise<unknown> => {
      const found = named.filter(
        (row) => !gone.has(row.id) && capabilities.every((one) => row.capabilities.includes(one)),
      );
      const healthy = found.filter((row) => row.healthy);
      if (healthy.length === 0)
        throw notFound(name, capabilities, found.length, Boolean(client) || this.#host.life.ready);
      const row = this.#balancer.pick(group, healthy, strategy);
      const request = [row.node, topicOf(kind, row), message, { ...sending, timeoutMs: leftMs }] as const;
      return (client?.channels.send(...request, true) ?? this.#node.channels.request(...request)).catch((error) => {
        if (codeOf(error) !== 'NO_HANDLER') throw error;
        gone.add(row.id);
        return attempt(Math.max(1, Math.ceil(endsAt - runtime.monotonic())));
      });
    };
    const attempt = (leftMs: number): Promise<unknown> => {
      const named =
        client?.connection.result<(Row & Owner)[]>('instances', [TABLE, name], { timeoutMs: leftMs }) ??
        this.#find({ name });
      return andThen(named, (rows) => sendTo(rows, leftMs)) as Promise<unknown>;
    };
    return attempt(timeoutMs);
  }

  #find({ name, capabilities = [], healthy }: ServiceQuery): (Row & Owner)[] {
    return this.#rows
      .all(name === undefined ? undefined : { name })
      .filter((row) => this.#node.isOnline(row.nodeId) && (healthy ?? row.healthy) === row.healthy)
      .filter((row) => capabilities.every((capability) => row.capabilities.includes(capability)));
  }

  /** Of those rows, the instances on online nodes. */
  #online(keys: Iterable<string>): [string, ServiceInstance][] {
    return Array.from(keys, (key) => ({ key, row: this.#rows.table.get(key) as Row & Owner }))
      .filter(({ row }) => row && this.#node.isOnline(row.nodeId))
      .sort((one, other) => byOwner(one.row, other.row))
      .map(({ key, row }) => [key, instanceOf(row)]);
  }

  #changed(given: ReadonlySet<string> | undefined): void {
    const announced = this.#announced;
    const keys = given ?? new Set([...announced.keys(), ...this.#rows.table.keys()]);
    const now = new Map(this.#online(keys));
    for (const key of keys) {
      const before = announced.get(key);
      if (!before || before.id === now.get(key)?.id) continue;
      announced.delete(key);
      this.emit('down', before);
    }
    for (const [key, instance] of now) {
      const before = announced.get(key);
      announced.set(key, instance);
      if (!before) this.emit('up', instance);
      else if (before.healthy !== instance.healthy) this.emit('health', instance);
    }
  }
}

function notFound(name: string, capabilities: readonly string[], unhealthy: number, joined: boolean): TablemeshError {
  const advice = joined
    ? 'Register it, or see services.discover() for what is offered.'
    : 'This node is still joining: await node.ready() first.';
  const what = `${JSON.stringify(name)}${capabilities.length > 0 ? ` with ${capabilities.join(', ')}` : ''}`;
  return new TablemeshError(
    'SERVICE_NOT_FOUND',
    unhealthy > 0
      ? `Every instance of ${what} is failing its health check. See services.discover() for where they are.`
      : `No online node offers ${what}. ${advice}`,
  );
}
