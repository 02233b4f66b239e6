import { RESERVED } from '../base/limits.js';
import { listOf, NAME, rule, wholeNumber } from '../base/options.js';
import type { Link } from '../cluster/link.js';
import type { ClientEvents } from '../cluster/mesh.js';
import type { Message } from '../codec/messages.js';
import { cacheHandlers } from './caches.js';
import { conforming } from './call.js';
import { clusterHandlers } from './cluster.js';
import { Copies } from './copies.js';
import { counterHandlers } from './counters.js';
import type { GatewayHost } from './host.js';
import { EVENT, type LostLink, NO_VALUES, type Opened, type Position } from './protocol.js';
import { readReceipt } from './receipts.js';
import { type Handlers, ServedClient } from './served-client.js';
import { sessionHandlers } from './sessions.js';
import { tableHandlers } from './tables.js';

const FENCE = `${RESERVED}client:fence`;
/** How long a peer that does not answer holds up a client that has moved. */
const PATIENCE_MS = 1000;

const ID = wholeNumber(1);
const POSITION = rule('a position', (value) => ID.accepts(Object(value).origin) && ID.accepts(Object(value).stamp));

/** A member's side of its clients. Until the first comes it keeps nothing. */
export class Gateway implements ClientEvents {
  readonly #host: GatewayHost;
  readonly #copies: Copies;
  readonly #clients = new Map<Link, ServedClient>();
  #handlers: Handlers | undefined;
  #isClosing = false;

  constructor(host: GatewayHost) {
    this.#host = host;
    this.#copies = new Copies(host);
    host.engine.channels.handle(FENCE, ({ link, run }: LostLink) => {
      for (const lost of this.#clients.keys()) if (lost.origin === link) lost.close();
      return run === host.engine.replica.origin;
    });
  }

  calls(link: Link, message: Message<'calls'>): void {
    (this.#clients.get(link) ?? this.#admit(link)).receive(message);
  }

  drained(link: Link): void {
    this.#clients.get(link)?.drained();
  }

  unlinked(link: Link): void {
    const { engine, answer, beforeClose } = this.#host;
    this.#clients.get(link)?.unlinked();
    if (this.#clients.delete(link) && !engine.closing && !engine.failure) answer('leave', {}, link.name);
    if (this.#clients.size === 0) beforeClose.delete(this.#dismissAll);
  }

  get handlers(): Handlers {
    const host = this.#host;
    const copies = this.#copies;
    this.#handlers ??= {
      open: {
        rules: [listOf(POSITION), conforming<LostLink>({ link: ID, member: NAME, run: ID })],
        isUrgent: true,
        run: (_, positions: Position[], lost: LostLink | undefined) => this.#open(positions, lost),
      },
      ...clusterHandlers(host, copies),
      ...tableHandlers(host, copies),
      ...cacheHandlers(host),
      ...counterHandlers(host, copies),
      ...sessionHandlers(host, copies),
    };
    return this.#handlers;
  }

  /** A client may outlast every member that it first heard of. */
  nodeUp(): void {
    const notice = this.#clients.size > 0 ? ['members', this.#addresses()] : [];
    for (const client of this.#clients.values()) client.send(EVENT, 0, notice, NO_VALUES);
  }

  #addresses(): string[] {
    return this.#host.node.members().flatMap(({ status, address }) => (status === 'online' && address) || []);
  }

  #admit(link: Link): ServedClient {
    const host = this.#host;
    const client = new ServedClient(link, host, this.handlers, this.#copies);
    this.#clients.set(link, client);
    host.beforeClose.add(this.#dismissAll);
    if (this.#isClosing || host.engine.closing) void client.dismiss();
    return client;
  }

  readonly #dismissAll = (): Promise<unknown> => {
    this.#isClosing = true;
    return Promise.all(Array.from(this.#clients.values(), (client) => client.dismiss()));
  };

  /** For a client that has moved, this member first gets what the last one had answered. */
  async #open(positions: readonly Position[], lost: LostLink | undefined): Promise<Opened> {
    const { engine, waits } = this.#host;
    const lacks = (): boolean => !positions.every((position) => engine.replica.seen.covers(position));
    let isCertain = false;
    let lack: Opened['lack'];
    if (lost || lacks()) {
      await waits.current();
      // Its reply follows its writes, and so the receipt.
      const fenced =
        lost && engine.channels.request(lost.member, FENCE, lost, { timeoutMs: PATIENCE_MS }).catch(() => false);
      await waits.catchUpBriefly(PATIENCE_MS);
      isCertain = (await fenced) === true;
    }
    if (lacks()) {
      const hasAll = await waits.catchUp({ timeoutMs: PATIENCE_MS }).then(
        () => engine.currency?.isInTouch,
        () => false,
      );
      if (lacks()) lack = hasAll ? 'lost' : 'behind';
    }
    return {
      addresses: this.#addresses(),
      downAfterMs: engine.replica.settings.downAfterMs,
      lack,
      receipt: lost && readReceipt(engine, lost.link),
      isCertain,
    };
  }
}
