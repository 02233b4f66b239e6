import { malformed, TablemeshError } from '../base/error.js';
import { MIB, RESERVED } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { checkArgument, checkOptions, FUNCTION, invalidOption, NAME } from '../base/options.js';
import { DEFAULT_TIMEOUT_MS, wait } from '../base/wait.js';
import type { Packed } from '../codec/entry.js';
import { encodeMessage, type Message, type Stream } from '../codec/messages.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import { ValueEncoder } from '../codec/value-encoder.js';
import type { Input } from '../tables/row-types.js';
import type { AnyName, Asked, HandlerOf, Published, ReplyOf, Sent } from './api.js';
import {
  REQUEST_RULES,
  type RequestOptions,
  SEND_RULES,
  type Sender,
  type SendOptions,
  TOPIC,
} from './channel-options.js';
import { seal, unseal } from './envelope.js';
import { HeldMessages, type WriteOrder } from './held-messages.js';
import type { Link } from './link.js';
import type { Mesh } from './mesh.js';
import { describeError, remoteError } from './remote-error.js';

interface ChannelsHost {
  readonly name: string;
  readonly log: Log;
  readonly mesh: Mesh | undefined;
  readonly writes: WriteOrder;
  checkOpen(): void;
}

type Receiver = (message: never, sender: Sender) => unknown;
type Outcome = { readonly failed: boolean; readonly packed: Packed | undefined };

/** With this much waiting for a node in a channel, a publish to it is dropped and a request refused. */
const MAX_BACKLOG_BYTES = 64 * MIB;
const MAX_PENDING = 100_000;

function streamOf({ channel, priority }: SendOptions): Stream {
  return channel ?? (priority === 'high' ? 'control' : 'events');
}

/** Publish/subscribe and request/reply between nodes. Messages are values as tables take them, and arrive as copies. */
export class Channels<Api = unknown> {
  /** @internal Messages that were not sent to a node because too much waited for it. */
  dropped = 0;
  readonly #host: ChannelsHost;
  readonly #encoder = new ValueEncoder();
  readonly #decoder = new ValueDecoder();
  readonly #subscribers = new Map<string, Set<{ listener: Receiver }>>();
  readonly #handlers = new Map<string, { handler: Receiver }>();
  readonly #pending = new Map<number, { link: Link | undefined; settle(outcome: Outcome | TablemeshError): void }>();
  readonly #held: HeldMessages;
  #lastId = 0;

  /** @internal */
  constructor(host: ChannelsHost) {
    this.#host = host;
    this.#held = new HeldMessages(host.writes);
  }

  /** The same channels, with a type for each topic: of its messages, or a function for a request and its reply. */
  typed<Topics>(): Channels<Topics> {
    return this as never;
  }

  /** Calls `listener` with each message on `topic`. Returns a function that unsubscribes. */
  subscribe<Topic extends Published<Api>>(
    topic: Topic,
    listener: (message: Api[Topic], sender: Sender) => unknown,
  ): () => void;
  /** Calls `listener` with each message on `topic`. Returns a function that unsubscribes. */
  subscribe<Payload = unknown>(
    topic: AnyName<Api>,
    listener: (message: Payload, sender: Sender) => unknown,
  ): () => void;
  subscribe(topic: string, listener: Receiver): () => void {
    this.#check('subscribe', topic);
    checkArgument('subscribe', 'the listener', listener, FUNCTION);
    const subscriber = { listener };
    const subscribers = this.#subscribers.get(topic) ?? new Set();
    this.#subscribers.set(topic, subscribers.add(subscriber));
    return () => {
      if (subscribers.delete(subscriber) && subscribers.size === 0) this.#subscribers.delete(topic);
    };
  }

  /** To every online node, this one too, at most once. */
  publish<Topic extends Published<Api>>(topic: Topic, message: Input<Api[Topic]>, options?: SendOptions): void;
  /** To every online node, this one too, at most once. */
  publish(topic: AnyName<Api>, message: unknown, options?: SendOptions): void;
  publish(topic: string, message: unknown, options?: SendOptions): void {
    this.#check('publish', topic);
    const checked = checkOptions('publish', options, SEND_RULES);
    const packed = this.#encode(message, 'message');
    const { mesh, name } = this.#host;
    if (mesh && mesh.links.size > 0) {
      const stream = streamOf(checked);
      const links = [...mesh.links.values()].filter((link) => this.#hasRoom(link, stream));
      this.#send(links, stream, { kind: 'publish', topic, ...seal(packed, checked.compress ?? false) });
    }
    if (this.#subscribers.has(topic)) setImmediate(() => this.#deliver(topic, packed, name));
  }

  /** Answers this node's requests on `topic`. Returns a function that stops it. */
  handle<Topic extends Asked<Api>>(topic: Topic, handler: HandlerOf<Api[Topic]>): () => void;
  /** Answers this node's requests on `topic`. Returns a function that stops it. */
  handle<Request = unknown, Reply = unknown>(
    topic: AnyName<Api>,
    handler: (request: Request, sender: Sender) => Reply | PromiseLike<Reply>,
  ): () => void;
  handle(topic: string, handler: Receiver): () => void {
    this.#check('handle', topic);
    checkArgument('handle', 'the handler', handler, FUNCTION);
    if (this.#handlers.has(topic))
      throw invalidOption(`handle: ${JSON.stringify(topic)} has a handler on this node. Remove that one first.`);
    const added = { handler };
    this.#handlers.set(topic, added);
    return () => {
      if (this.#handlers.get(topic) === added) this.#handlers.delete(topic);
    };
  }

  /** Rejects with `HANDLER_FAILED` if the handler throws, `NO_HANDLER`, `NODE_DOWN` or `TIMEOUT`. It is never sent twice. */
  request<Topic extends Asked<Api>>(
    node: string,
    topic: Topic,
    ...sent: Sent<Api[Topic], RequestOptions>
  ): Promise<ReplyOf<Api[Topic]>>;
  /** Rejects with `HANDLER_FAILED` if the handler throws, `NO_HANDLER`, `NODE_DOWN` or `TIMEOUT`. It is never sent twice. */
  request<Reply = unknown>(
    node: string,
    topic: AnyName<Api>,
    request?: unknown,
    options?: RequestOptions,
  ): Promise<Reply>;
  async request<Reply>(node: string, topic: string, request?: unknown, options?: RequestOptions): Promise<Reply> {
    this.#check('request', topic);
    checkArgument('request', 'the name of the node', node, NAME);
    const checked = checkOptions('request', options, REQUEST_RULES);
    const packed = this.#encode(request, 'request');
    const stream = streamOf(checked);
    const link = node === this.#host.name ? undefined : this.#host.mesh?.roster.find(node);
    if (!link && node !== this.#host.name) throw nodeDown(node, 'is not online');
    if (this.#pending.size >= MAX_PENDING || (link && !this.#hasRoom(link, stream))) {
      throw new TablemeshError(
        'LIMIT_EXCEEDED',
        `Too many requests wait for ${JSON.stringify(node)}. Await some before you send more.`,
      );
    }
    const id = ++this.#lastId;
    const { timeoutMs = DEFAULT_TIMEOUT_MS, signal } = checked;
    const advice = (): string =>
      `${JSON.stringify(node)} has not answered on ${JSON.stringify(topic)}, and may still do the work.`;
    const outcome = await wait<Outcome>(
      'request',
      { timeoutMs, signal },
      (resolve, reject) => {
        this.#pending.set(id, {
          link,
          settle: (result) => (result instanceof TablemeshError ? reject(result) : resolve(result)),
        });
        if (link)
          this.#send([link], stream, { kind: 'request', id, topic, ...seal(packed, checked.compress ?? false) });
        else queueMicrotask(() => this.#answer(topic, packed, node).then(resolve));
        return () => this.#pending.delete(id);
      },
      advice,
    );
    const reply = outcome.packed && this.#decoder.mutable(outcome.packed);
    if (outcome.failed) throw remoteError(reply);
    return reply as Reply;
  }

  /** @internal */
  receive(link: Link, message: Message<'publish' | 'request' | 'reply'>, stream: Stream): void {
    if (stream === 'writes' || stream === 'sync') throw malformed('a message is in a stream that is not a channel');
    if (message.kind === 'publish') {
      if (this.#subscribers.has(message.topic)) this.#deliver(message.topic, unseal(message), link.name);
    } else if (message.kind === 'reply') {
      const pending = this.#pending.get(message.id);
      if (pending?.link === link) pending.settle({ failed: message.failed, packed: unseal(message) });
    } else {
      this.#answer(message.topic, unseal(message), link.name).then(({ failed, packed }) => {
        if (link.open && this.#hasRoom(link, stream))
          this.#send([link], stream, { kind: 'reply', id: message.id, failed, ...seal(packed, message.compressed) });
      });
    }
  }

  /** @internal The peer may have acknowledged the writes that messages wait for. */
  release(link: Link): void {
    this.#held.release(link);
  }

  /** @internal Bytes that wait to be sent to that peer. */
  backlog(link: Link, stream: Stream): number {
    return link.backlog(stream) + (stream === 'events' ? this.#held.bytes(link) : 0);
  }

  /** @internal */
  unlinked(link: Link): void {
    this.#held.unlinked(link);
    for (const pending of this.#pending.values()) {
      if (pending.link === link)
        pending.settle(nodeDown(link.name, 'went down before it answered, and may have done the work'));
    }
  }

  /** @internal */
  close(error: TablemeshError): void {
    for (const pending of this.#pending.values()) pending.settle(error);
    this.#subscribers.clear();
    this.#handlers.clear();
  }

  #check(call: string, topic: string): void {
    this.#host.checkOpen();
    checkArgument(call, 'the topic', topic, TOPIC);
  }

  #encode(value: unknown, what: string): Packed | undefined {
    return value === undefined ? undefined : this.#encoder.encode(value, what);
  }

  #send(links: readonly Link[], stream: Stream, message: Message): void {
    const open =
      stream === 'events' && !links[0]?.hello?.client ? this.#held.pass(links, () => encodeMessage(message, 1)) : links;
    if (message.kind !== 'publish') open[0]?.send(stream, message);
    else if (open.length > 0) this.#host.mesh?.multicast(open, stream, message);
  }

  #hasRoom(link: Link, stream: Stream): boolean {
    if (this.backlog(link, stream) <= MAX_BACKLOG_BYTES) return true;
    this.dropped++;
    this.#host.log.warn('Dropped a message to a node that is not keeping up', { peer: link.name, channel: stream });
    return false;
  }

  #deliver(topic: string, packed: Packed | undefined, from: string): void {
    const subscribers = this.#subscribers.get(topic) ?? new Set();
    for (const subscriber of [...subscribers]) {
      if (!subscribers.has(subscriber)) continue;
      this.#host.log.guard(
        'A subscriber',
        () => subscriber.listener((packed && this.#decoder.mutable(packed)) as never, { from }),
        { topic },
      );
    }
  }

  /** Never rejects. */
  async #answer(topic: string, packed: Packed | undefined, from: string): Promise<Outcome> {
    const where = `${JSON.stringify(topic)} on ${JSON.stringify(this.#host.name)}`;
    const failure = (code: string, message: string, cause?: object): Outcome => ({
      failed: true,
      packed: this.#encode({ code, message, cause }, 'error'),
    });
    const handler = this.#handlers.get(topic)?.handler;
    if (!handler) return failure('NO_HANDLER', `There is no handler for ${where}. Call channels.handle there first.`);
    // The package's own handlers give their errors' codes to the caller, but not once the work has been done.
    let keepsCode = topic.startsWith(RESERVED);
    try {
      const reply = await handler((packed && this.#decoder.mutable(packed)) as never, { from });
      keepsCode = false;
      return { failed: false, packed: this.#encode(reply, 'reply') };
    } catch (error) {
      const { name, code, message } = describeError(error);
      if (keepsCode && error instanceof TablemeshError) return failure(error.code, message);
      return failure('HANDLER_FAILED', `The handler for ${where} failed: ${message}`, { name, code, message });
    }
  }
}

function nodeDown(node: string, what: string): TablemeshError {
  return new TablemeshError('NODE_DOWN', `${JSON.stringify(node)} ${what}. See members() for those that are online.`);
}
