import { checkArgument, checkOptions, FUNCTION, NAME } from '../base/options.js';
import type { AnyName, Asked, Published, ReplyOf, Sent } from '../cluster/api.js';
import {
  REQUEST_RULES,
  type RequestOptions,
  SEND_RULES,
  type Sender,
  type SendOptions,
  TOPIC,
} from '../cluster/channel-options.js';
import type { Packed } from '../codec/entry.js';
import type { Input } from '../tables/row-types.js';
import type { Connection } from './connection.js';
import { callWithin, follow } from './streams.js';

/** Publish/subscribe and requests, through a client's member. To others, that member is the sender. */
export class ClientChannels<Api = unknown> {
  readonly #connection: Connection;

  /** @internal */
  constructor(connection: Connection) {
    this.#connection = connection;
  }

  /** The same channels, with a type for each topic: of its messages, or a function for a request and its reply. */
  typed<Topics>(): ClientChannels<Topics> {
    return this as never;
  }

  /**
   * Resolves, once messages arrive, to a function that unsubscribes. Until then it holds the process open. What is
   * published while the client moves to another member is missed.
   */
  subscribe<Topic extends Published<Api>>(
    topic: Topic,
    listener: (message: Api[Topic], sender: Sender) => unknown,
  ): Promise<() => void>;
  /** Resolves, once messages arrive, to a function that unsubscribes. Until then it holds the process open. */
  subscribe<Payload = unknown>(
    topic: AnyName<Api>,
    listener: (message: Payload, sender: Sender) => unknown,
  ): Promise<() => void>;
  async subscribe<Payload>(
    topic: string,
    listener: (message: Payload, sender: Sender) => unknown,
  ): Promise<() => void> {
    checkArgument('subscribe', 'the topic', topic, TOPIC);
    checkArgument('subscribe', 'the listener', listener, FUNCTION);
    const connection = this.#connection;
    const stop = await follow(
      connection,
      'subscribe',
      ['subscribe', [topic]],
      ([kind, from]: [string, string], values) => {
        if (kind === 'message')
          connection.setup.log.guard('A subscriber', () => listener(this.#unpack(values), { from }), { topic });
      },
    );
    const release = connection.hold();
    return () => {
      stop();
      release();
    };
  }

  /** To every online node and its clients, this one too, at most once. */
  publish<Topic extends Published<Api>>(topic: Topic, message: Input<Api[Topic]>, options?: SendOptions): Promise<void>;
  /** To every online node and its clients, this one too, at most once. */
  publish(topic: AnyName<Api>, message: unknown, options?: SendOptions): Promise<void>;
  async publish(topic: string, message: unknown, options?: SendOptions): Promise<void> {
    checkArgument('publish', 'the topic', topic, TOPIC);
    const checked = { ...checkOptions('publish', options, SEND_RULES) };
    await this.#connection.call('publish', [topic, checked], { values: this.#pack(message, 'message') });
  }

  /** Asks the member of that name. Rejects as a node's `request` does. It is never sent twice. */
  request<Topic extends Asked<Api>>(
    node: string,
    topic: Topic,
    ...sent: Sent<Api[Topic], RequestOptions>
  ): Promise<ReplyOf<Api[Topic]>>;
  /** Asks the member of that name. Rejects as a node's `request` does. It is never sent twice. */
  request<Reply = unknown>(
    node: string,
    topic: AnyName<Api>,
    request?: unknown,
    options?: RequestOptions,
  ): Promise<Reply>;
  request<Reply>(node: string, topic: string, request?: unknown, options?: RequestOptions): Promise<Reply> {
    return this.send(node, topic, request, options, false);
  }

  /** @internal With `mayMove`, a node that is not online gives `NO_HANDLER`. */
  async send<Reply>(
    node: string,
    topic: string,
    request: unknown,
    options: RequestOptions | undefined,
    mayMove: boolean,
  ): Promise<Reply> {
    checkArgument('request', 'the topic', topic, TOPIC);
    checkArgument('request', 'the name of the node', node, NAME);
    const {
      signal,
      timeoutMs = this.#connection.setup.timeoutMs,
      ...sending
    } = checkOptions('request', options, REQUEST_RULES);
    const args = [node, topic, { ...sending, timeoutMs }, mayMove];
    const reply = await callWithin(
      this.#connection,
      'request',
      { timeoutMs, signal },
      'request',
      args,
      this.#pack(request, 'request'),
    );
    return this.#unpack(reply.values);
  }

  #pack(message: unknown, what: string): Packed[] {
    return message === undefined ? [] : [this.#connection.encoder.encode(message, what)];
  }

  #unpack<Message>([packed]: readonly Packed[]): Message {
    return (packed && this.#connection.decoder.mutable(packed)) as Message;
  }
}
