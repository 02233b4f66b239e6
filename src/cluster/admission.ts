import { malformed } from '../base/error.js';
import type { Runtime } from '../base/runtime.js';
import type { Message } from '../codec/messages.js';
import type { Dialer } from './dialer.js';
import { agree, type Hello, keepsName, nameTaken } from './hello.js';
import type { Introductions } from './introductions.js';
import type { Link } from './link.js';

export interface AdmissionHost {
  hello(): Hello;
  /** The links that are up, by origin. */
  readonly links: ReadonlyMap<number, Link>;
  readonly dialer: Dialer;
  readonly introductions: Introductions;
  /** Pings the holder of a name, and asks for an answer. */
  probe(link: Link): void;
  admitted(link: Link): void;
}

interface Handshake {
  /** What this node said on that link. Both ends judge by the same two hellos. */
  readonly own: Hello;
  /** When it said that, by the monotonic clock. */
  readonly begunAt: number;
  /** What the other has yet to send before it may accept. */
  awaits?: 'intro' | 'time';
  /** The link to the node that holds the name that this one asks for, while it is being probed. */
  holder?: Link;
  checked: boolean;
  theyAccepted: boolean;
}

/**
 * Decides which links come up. Each end sends a hello, answers the other's with an intro and its time, and accepts or
 * refuses. The end with the lower origin accepts last, and only if the pair has no link, so two nodes that dial each
 * other keep the same one.
 */
export class Admission {
  readonly #host: AdmissionHost;
  readonly #runtime: Runtime;
  readonly #handshakes = new Map<Link, Handshake>();

  constructor(host: AdmissionHost, runtime: Runtime) {
    this.#runtime = runtime;
    this.#host = host;
  }

  /** The links that are not up yet. */
  get pending(): Link[] {
    return [...this.#handshakes.keys()];
  }

  /** Those of them that the other end may have up, since it has the last word. */
  get accepted(): Link[] {
    return [...this.#handshakes]
      .filter(([link, { own, checked }]) => checked && own.origin > link.origin)
      .map(([link]) => link);
  }

  begin(link: Link): void {
    const own = this.#host.hello();
    this.#handshakes.set(link, { own, begunAt: this.#runtime.monotonic(), checked: false, theyAccepted: false });
    link.send('control', own);
  }

  receive(link: Link, message: Message): void {
    const handshake = this.#handshakes.get(link) as Handshake;
    if (message.kind === 'hello' && !link.hello) {
      this.#greeted(link, handshake, message);
    } else if (message.kind === 'intro' && handshake.awaits === 'intro') {
      link.intro = message;
      handshake.awaits = 'time';
      this.#recognize(link);
    } else if (message.kind === 'time' && handshake.awaits === 'time') {
      handshake.awaits = undefined;
      const roundTripMs = this.#runtime.monotonic() - handshake.begunAt;
      this.#host.introductions.meet(link, message, roundTripMs, () => link.open && this.#check(link, handshake));
    } else if (message.kind === 'accept' && link.hello && !handshake.awaits) {
      handshake.theyAccepted = true;
      this.#conclude(link, handshake);
    } else if (message.kind === 'refuse') {
      link.close(message.nameTaken ? nameTaken(handshake.own.name) : undefined);
    } else {
      throw malformed('a message came before the handshake was over');
    }
  }

  /** The holder of a name answered its probe. */
  answered(holder: Link): void {
    for (const [link, handshake] of this.#handshakes) if (handshake.holder === holder) this.#refuse(link, true);
  }

  closed(closed: Link): void {
    this.#handshakes.delete(closed);
    for (const [link, handshake] of this.#handshakes) if (handshake.holder === closed) this.#check(link, handshake);
  }

  #greeted(link: Link, handshake: Handshake, theirs: Hello): void {
    const { own } = handshake;
    try {
      link.version = agree(own, theirs, link.label);
    } catch (error) {
      link.close(error);
      return;
    }
    link.hello = theirs;
    if (theirs.origin === own.origin) {
      link.close();
    } else if (theirs.name !== own.name || theirs.client || (own.established && theirs.established)) {
      this.#introduce(link, handshake);
    } else if (keepsName(own, theirs)) {
      this.#refuse(link, true);
    } else {
      link.close(nameTaken(own.name));
    }
  }

  #introduce(link: Link, handshake: Handshake): void {
    const { introductions } = this.#host;
    if (link.hello?.client) {
      this.#check(link, handshake);
      return;
    }
    handshake.awaits = 'intro';
    link.send('control', introductions.intro());
    link.send('control', introductions.report());
  }

  #recognize(link: Link): void {
    const { dialer, introductions } = this.#host;
    const target = dialer.find(link.dialled);
    const verdict = introductions.recognizes(link, target);
    if (verdict === true) return;
    if (target && !verdict) dialer.forget(target);
    this.#refuse(link, false);
  }

  /** A newcomer may have a name whose holder is dead, though its link still looks up. */
  #check(link: Link, handshake: Handshake): void {
    const { name, origin, established, client } = link.hello as Hello;
    const holds = (other: Link): boolean => other.open && other.name === name && other.origin !== origin;
    handshake.holder = established || client ? undefined : [...this.#host.links.values()].find(holds);
    if (handshake.holder) {
      this.#host.probe(handshake.holder);
      return;
    }
    handshake.checked = true;
    if (handshake.own.origin > origin) link.send('control', { kind: 'accept' });
    this.#conclude(link, handshake);
  }

  #conclude(link: Link, handshake: Handshake): void {
    if (!handshake.checked || !handshake.theyAccepted || !link.open) return;
    if (handshake.own.origin < link.origin) {
      if (this.#host.links.get(link.origin)?.open) {
        this.#refuse(link, false);
        return;
      }
      link.send('control', { kind: 'accept' });
    }
    this.#handshakes.delete(link);
    this.#host.admitted(link);
  }

  #refuse(link: Link, nameTaken: boolean): void {
    link.send('control', { kind: 'refuse', nameTaken });
    link.close();
  }
}
