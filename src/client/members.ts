import { randomUUID } from 'node:crypto';
import { codeOf, messageOf, TablemeshError } from '../base/error.js';
import { realRuntime } from '../base/real-runtime.js';
import type { Link } from '../cluster/link.js';
import { WsEndpoint } from '../cluster/ws-endpoint.js';
import { DEFAULT_ADDRESS, discover, givenAddresses } from './addresses.js';
import { dialMember, type LinkListener, type MemberLink } from './member-link.js';
import type { ClientSetup } from './options.js';

/** A dial has this long to itself, before the next begins beside it. */
const HEAD_START_MS = 250;
const MAX_EARLIER = 32;
const MAX_NAMED = 5;
const REASONS: Readonly<Record<string, string>> = {
  ECONNREFUSED: 'nothing listens there',
  ECONNRESET: 'it closed the connection',
  ENOTFOUND: 'no such host',
  EAI_AGAIN: 'the host could not be looked up',
  EHOSTUNREACH: 'no route to the host',
  ENETUNREACH: 'no route to the network',
};
/** Trying again does not mend these. */
const REFUSALS = ['AUTH_FAILED', 'PROTOCOL_MISMATCH', 'FILE_ERROR', 'LISTEN_FAILED', 'INVALID_OPTION'];

export function isRefusal(error: unknown): boolean {
  return REFUSALS.includes(codeOf(error) ?? '');
}

function shuffled(addresses: readonly string[]): string[] {
  return addresses
    .map((address) => ({ address, place: Math.random() }))
    .sort((one, other) => one.place - other.place)
    .map(({ address }) => address);
}

function reasonOf(error: unknown): string {
  const code = codeOf(error) ?? '';
  if (!error) return 'no answer';
  if (code.startsWith('ERR_SSL') || code === 'EPROTO') return 'what listens there is not a tablemesh node';
  return REASONS[code] ?? messageOf(error).replace(/^It /, 'it ').replace(/\.$/, '');
}

/** The members that a client knows of, and the search for one that will serve it. */
export class Members {
  readonly #name = `client-${randomUUID()}`;
  readonly #setup: ClientSetup;
  readonly #listener: LinkListener;
  readonly #endpoint: WsEndpoint;
  readonly #given: readonly string[];
  readonly #closing = new AbortController();
  #discovered: readonly string[] = [];
  /** As the last member named them, and those that earlier ones did, which a member that is cut off leaves out. */
  #learned: readonly string[] = [];
  #earlier: readonly string[] = [];
  #searchError: unknown;
  /** By address, why each was last of no use. Those come last, the latest at the end. */
  #errors = new Map<string, unknown>();

  constructor(setup: ClientSetup, listener: LinkListener) {
    this.#setup = setup;
    this.#listener = listener;
    this.#given = givenAddresses(setup);
    this.#endpoint = new WsEndpoint(undefined, setup, setup.keys);
  }

  get hasOthers(): boolean {
    return new Set([...this.#learned, ...this.#earlier]).size > 1;
  }

  /** Why no member serves. One that refused says more than one that was not there. */
  get failure(): TablemeshError {
    const { wording, secrets } = this.#setup;
    const addresses = this.#addresses();
    if (addresses.length === 0 && this.#searchError) return this.#searchError as TablemeshError;
    const refusing = addresses.find((address) => isRefusal(this.#errors.get(address)));
    if (refusing === undefined) {
      const tried = addresses
        .slice(0, MAX_NAMED)
        .map((address) => `${address} (${reasonOf(this.#errors.get(address))})`);
      const local =
        addresses.join() === DEFAULT_ADDRESS
          ? ` For nodes that find each other on this host, give ${wording.local}.`
          : '';
      return new TablemeshError(
        'NODE_DOWN',
        `No cluster answers at ${tried.join(', ') || 'any address that discovery has named so far'}. Name a live member in ${wording.peers}, or start one with tablemesh serve.${local}`,
      );
    }
    const error = this.#errors.get(refusing) as TablemeshError;
    if (error.code !== 'AUTH_FAILED') return error;
    return new TablemeshError(
      'AUTH_FAILED',
      codeOf(error.cause) === 'WRONG_CLUSTER'
        ? `${messageOf(error.cause)} Name it in ${wording.cluster}.`
        : `${refusing} ${secrets.length > 0 ? 'refused the secret' : 'needs a secret'}. Put the cluster's in ${wording.secret}.`,
    );
  }

  /** Tries each address once. It asks discovery only if those that it knows give nothing. */
  async find(): Promise<MemberLink> {
    const { discovery, peers, isOperator } = this.#setup;
    const known = this.#addresses();
    let found = await this.#race(known);
    if (!found && discovery && !(isOperator && peers.length > 0)) {
      this.#discovered = await discover(discovery, this.#setup, this.#name, this.#closing.signal).catch((error) => {
        this.#searchError = error;
        return [];
      });
      found = await this.#race(this.#addresses().filter((address) => !known.includes(address)));
    }
    if (!found) throw this.failure;
    return found;
  }

  learn(link: Link, addresses: readonly string[]): void {
    this.#earlier = [...new Set([...this.#learned, ...this.#earlier])].slice(0, MAX_EARLIER);
    // The first is the member itself, which is known to answer where it was dialled.
    this.#learned = [link.label, ...addresses.slice(1).map((address) => link.reachable(address))];
    const known = this.#addresses();
    this.#errors = new Map([...this.#errors].filter(([address]) => address !== link.label && known.includes(address)));
  }

  failed(address: string, error: unknown): void {
    this.#errors.delete(address);
    this.#errors.set(address, error);
  }

  close(done: () => void): void {
    this.#closing.abort();
    void this.#endpoint.close(done);
  }

  /** By chance within each kind, so that clients spread over the members. */
  #addresses(): string[] {
    const all = new Set([this.#given, this.#discovered, this.#learned, this.#earlier].flatMap(shuffled));
    const failed = [...this.#errors.keys()].filter((address) => all.delete(address));
    return [...all, ...failed];
  }

  /** The first that has joined its cluster. An operator takes any, failing that. */
  #race(addresses: readonly string[]): Promise<MemberLink | undefined> {
    const { cluster, isOperator } = this.#setup;
    const waiting = [...addresses];
    let dialling = 0;
    let isOver = false;
    let joining: MemberLink | undefined;
    return new Promise((resolve) => {
      const end = (found: MemberLink | undefined): void => {
        isOver = true;
        if (joining !== found) joining?.link.close();
        resolve(found);
      };
      const next = (): void => {
        const address = isOver ? undefined : waiting.shift();
        if (address === undefined) return void (dialling === 0 && !isOver && end(joining));
        const cancel = realRuntime.after(HEAD_START_MS, next);
        dialling++;
        dialMember(this.#endpoint, address, { name: this.#name, cluster }, this.#listener)
          .then((found) => {
            if (!isOver && found.link.isReady) return end(found);
            if (!isOver && isOperator) joining ??= found;
            if (joining !== found) found.link.close();
            if (!isOver) throw new Error('It is still joining its cluster.');
          })
          .catch((error) => this.failed(address, error))
          .finally(() => {
            cancel();
            dialling--;
            next();
          });
      };
      next();
    });
  }
}
