import { codeOf, malformed, messageOf, TablemeshError } from '../base/error.js';
import type { Log } from '../base/log.js';
import type { Runtime } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import { encodeMessage, type Message, PROTOCOL, type Stream } from '../codec/messages.js';
import { Admission } from './admission.js';
import { Dialer } from './dialer.js';
import type { Hello } from './hello.js';
import type { Introductions } from './introductions.js';
import { KeyFields } from './key-fields.js';
import { Link, type LinkEvents } from './link.js';
import { type Member, Roster } from './roster.js';
import { framesOf } from './streams.js';
import type { Endpoint, Socket } from './transport.js';

export interface Identity {
  readonly cluster: string;
  readonly name: string;
  readonly origin: number;
}

/** Serves the links of clients. */
export interface ClientEvents {
  calls(link: Link, message: Message<'calls'>): void;
  drained(link: Link): void;
  unlinked(link: Link): void;
}

export interface MeshEvents {
  up(link: Link, member: Member): void;
  down(link: Link, member: Member): void;
  /** One that is not about membership. From a client too, whose link is never `up` or `down`. */
  message(link: Link, message: Message, stream: Stream): void;
  drained(link: Link): void;
  /** A dial or a handshake came to nothing. */
  unlinked(error: unknown): void;
}

/** How long a link may wait for the other end's hello, and then for its verdict, which may wait for a probe. */
const HELLO_MS = 3000;
const VERDICT_MS = 30_000;
const BEATS_PER_ROUND_TRIP = 10;

/** Keeps one link to every other node of the cluster, from any one address. */
export class Mesh {
  /** The links to members, by origin. */
  readonly links = new Map<number, Link>();
  readonly clients = new Set<Link>();
  readonly roster: Roster;
  readonly dialer: Dialer;
  readonly admission: Admission;
  readonly introductions: Introductions;
  clientEvents: ClientEvents | undefined;
  readonly keyFields = new KeyFields(this.links);
  origin: number;
  /** Where other nodes dial this one. */
  address = '';
  /** It is ready, so it no longer gives way to another node of its name. */
  established = false;
  readonly #identity: Identity;
  readonly #endpoint: Endpoint;
  readonly #runtime: Runtime;
  readonly #settings: Settings;
  readonly #log: Log;
  readonly #events: MeshEvents;
  readonly #startedAt: number;
  #lowest = PROTOCOL.lowest;
  #beats = 0;
  #closed = false;

  constructor(
    identity: Identity,
    endpoint: Endpoint,
    world: {
      runtime: Runtime;
      settings: Settings;
      log: Log;
      introductions: Introductions;
      process?: { hasEnded(name: string): boolean };
    },
    events: MeshEvents,
  ) {
    this.#identity = identity;
    this.origin = identity.origin;
    this.#endpoint = endpoint;
    this.#runtime = world.runtime;
    this.#settings = world.settings;
    this.#log = world.log;
    this.#events = events;
    this.#startedAt = Math.max(0, world.runtime.now());
    this.roster = new Roster(this.links, world.runtime, world.process?.hasEnded);
    this.dialer = new Dialer(this, world.runtime, world.settings);
    this.admission = new Admission(this, world.runtime);
    this.introductions = world.introductions;
  }

  /** What is wrong with the transport. */
  get problem(): string | undefined {
    return this.#endpoint.problem;
  }

  /** `done` gets the bound address. */
  listen(advertise: string | undefined, done: (error: unknown, address?: string) => void): void {
    this.#endpoint.listen(
      (socket) => this.#open(socket, undefined),
      (error, address) => {
        this.address = advertise ?? address ?? '';
        done(error, address);
      },
    );
  }

  hello(): Hello {
    const { address, established } = this;
    const { heartbeatMs } = this.#settings;
    return {
      kind: 'hello',
      lowest: this.#lowest,
      highest: PROTOCOL.highest,
      ...this.#identity,
      client: false,
      origin: this.origin,
      address,
      established,
      startedAt: this.#startedAt,
      heartbeatMs: Math.ceil(heartbeatMs),
    };
  }

  /** Before its first link only. The handshakes under way named the old one, and are begun anew. */
  changeOrigin(origin: number): void {
    this.origin = origin;
    for (const link of this.admission.pending) link.close();
  }

  /** From now on, links only with nodes of this release. */
  refuseOld(): void {
    this.#lowest = PROTOCOL.highest;
    for (const link of this.links.values()) if (link.version < PROTOCOL.highest) link.close();
  }

  /** Has every peer say what time it is. */
  askTime(): void {
    for (const link of this.links.values()) if (link.intro) link.heartbeat.ask();
  }

  dial(address: string): void {
    this.#endpoint.dial(
      address,
      (socket) => this.#open(socket, address),
      (error) => {
        if (this.#closed) return;
        if (codeOf(error) === 'AUTH_FAILED') this.#log.warn('A peer refused the secret', { address });
        else this.#log.debug('Could not reach a peer', { address, reason: messageOf(error) });
        this.dialer.failed(address, error);
        this.#events.unlinked(error);
      },
    );
  }

  /** Encodes once. Where the transport can, it also sends once, to all the links that have no backlog. */
  multicast(links: Iterable<Link>, stream: Stream, message: Message): void {
    const frames = framesOf(stream, encodeMessage(message, 1));
    const sharing: Socket[] = [];
    for (const link of links) {
      const socket = this.#endpoint.multicast && link.claim(stream, frames);
      if (socket) sharing.push(socket);
      else link.sendFrames(stream, frames);
    }
    if (sharing.length > 0) for (const frame of frames) this.#endpoint.multicast?.(sharing, frame);
  }

  probe(link: Link): void {
    link.heartbeat.ask(() => this.admission.answered(link));
  }

  admitted(link: Link): void {
    link.up = true;
    if (link.hello?.client) {
      this.clients.add(link);
      return;
    }
    const stale = this.links.get(link.origin);
    stale?.close();
    if (stale) this.#down(stale);
    link.heartbeat.ask();
    this.#introduce(link);
    this.links.set(link.origin, link);
    this.dialer.linked(link);
    this.introductions.linked(link);
    this.keyFields.linked(link);
    this.#log.info('A node came up', { peer: link.name, address: link.address });
    this.#events.up(link, this.roster.up(link));
  }

  /** Called once each `heartbeatMs`. */
  beat(): void {
    const { heartbeatMs, downAfterMs } = this.#settings;
    const linked = [...this.links.values(), ...this.clients];
    for (const link of [...linked, ...this.admission.pending]) {
      link.beat(heartbeatMs);
      const upMs = Math.max(downAfterMs, 2 * (link.hello?.heartbeatMs ?? 0));
      const limitMs = link.up ? upMs : link.hello ? Math.max(VERDICT_MS, 2 * upMs) : Math.max(HELLO_MS, heartbeatMs);
      if (link.silentMs > limitMs) link.fail(new TablemeshError('TIMEOUT', `It was silent for ${limitMs} ms.`));
    }
    this.introductions.time.beat();
    // Where one copy reaches every peer, the answers would be most of the traffic.
    if (this.#endpoint.multicast && ++this.#beats % BEATS_PER_ROUND_TRIP > 0 && !this.introductions.time.inDispute)
      this.multicast(linked, 'control', this.#ping(false));
    else for (const link of linked) if (!link.heartbeat.ask()) link.send('control', this.#ping(false));
    this.roster.forgetOld();
  }

  /** `returns` tells the peers to keep dialling this address, because a later run will have it too. */
  close(returns: boolean, done: () => void): void {
    this.#closed = true;
    this.dialer.stop();
    const linked = [...this.links.values(), ...this.clients];
    const goodbye: Message = { kind: 'goodbye', returns };
    this.multicast(linked, 'control', goodbye);
    for (const link of this.admission.accepted) link.send('control', goodbye);
    for (const link of [...linked, ...this.admission.pending]) link.close();
    for (const link of this.clients) this.clientEvents?.unlinked(link);
    this.links.clear();
    this.#endpoint.close(done);
  }

  /** For a process that exits: hands over what waits and what `send` adds, and says goodbye. Returns whether a peer has it. */
  exit(returns: boolean, send: () => void): boolean {
    const links = [...this.links.values()].filter(({ open }) => open);
    const say = (): void => {
      for (const link of links) link.drain();
      send();
      this.close(returns, () => {});
    };
    // A node of this very thread could not answer while it blocks.
    const others = links.filter(({ intro }) => intro?.process !== this.introductions.time.location.process);
    const sockets = new Map(others.map(({ socket, dialled, address }) => [socket, dialled ?? address]));
    if (this.#endpoint.finalFlush) return this.#endpoint.finalFlush(sockets, say);
    say();
    return false;
  }

  readonly #linkEvents: LinkEvents = {
    message: (link, message, stream) => this.#receive(link, message, stream),
    drained: (link) => {
      if (this.links.get(link.origin) === link) this.#events.drained(link);
      else this.clientEvents?.drained(link);
    },
    ping: (answer) => this.#ping(answer),
    closed: (link) => this.#closedLink(link),
  };

  #open(socket: Socket, dialled: string | undefined): Link {
    const link = new Link(socket, dialled, this.#runtime, this.#settings.windowBytes, this.#linkEvents);
    if (this.#closed) link.close();
    else this.admission.begin(link);
    return link;
  }

  #ping(answer: boolean): Message {
    return { kind: 'ping', now: Math.max(0, this.#runtime.now()), answer };
  }

  #introduce(link: Link): void {
    for (const { origin, address } of this.links.values())
      link.send('control', { kind: 'member', origin, address, newcomer: false });
    this.multicast(this.links.values(), 'control', {
      kind: 'member',
      origin: link.origin,
      address: link.address,
      newcomer: true,
    });
  }

  #receive(link: Link, message: Message, stream: Stream): void {
    if (message.kind === 'goodbye') {
      link.goodbye = message;
      link.close();
    } else if (!link.up) {
      this.admission.receive(link, message);
    } else if (message.kind === 'ping') {
      link.pinged(message.now);
      if (message.answer) link.send('control', link.intro ? this.introductions.report() : { kind: 'pong' });
    } else if (message.kind === 'pong') {
      link.heartbeat.answered();
    } else if (message.kind === 'time' && link.intro) {
      const { waitingMs } = link.heartbeat;
      link.heartbeat.answered();
      this.introductions.heard(link, message, waitingMs);
    } else if (link.hello?.client && message.kind === 'calls') {
      this.clientEvents?.calls(link, message);
    } else if (link.hello?.client && message.kind !== 'request') {
      throw malformed('a client sent what only a member may');
    } else if (message.kind === 'keyed') {
      this.keyFields.heard(link, message);
    } else if (message.kind === 'member') {
      // A newcomer dials the others. They wait a while, and dial it only if it could not reach them.
      const { origin, address, newcomer } = message;
      if (origin === this.origin || this.links.has(origin)) return;
      this.dialer.add(link.reachable(address), { origin, delayMs: newcomer ? this.#settings.heartbeatMs : 0 });
    } else {
      this.#events.message(link, message, stream);
    }
  }

  #closedLink(link: Link): void {
    if (this.#closed) return;
    // A client may be a function that is frozen between its runs.
    const isRoutine = this.clients.has(link) && !['MALFORMED', 'LIMIT_EXCEEDED'].includes(codeOf(link.error) ?? '');
    if (link.error && !isRoutine)
      this.#log.warn(link.up ? 'Closed a link' : 'Could not link with a node', {
        peer: link.name || undefined,
        address: link.label,
        reason: messageOf(link.error),
      });
    if (this.clients.delete(link)) this.clientEvents?.unlinked(link);
    this.introductions.time.lost(link, !link.up || link.goodbye !== undefined);
    if (this.links.get(link.origin) === link) this.#down(link);
    this.dialer.closed(link);
    this.admission.closed(link);
    if (!link.up) this.#events.unlinked(link.error);
  }

  #down(link: Link): void {
    this.links.delete(link.origin);
    this.#log.info('A node went down', { peer: link.name, saidGoodbye: link.goodbye !== undefined });
    this.#events.down(link, this.roster.down(link));
  }
}
