import { MAX_NAME_LENGTH, RESERVED } from '../../base/limits.js';
import { BOOLEAN, DURATION, either, listOf, type Rules, rule, TEXT, wholeNumber } from '../../base/options.js';
import { checkStoreOptions, NODE_OR_CLIENT, type NodeOrClient } from '../../client/store-options.js';
import type { SessionTerms } from '../../tables/sessions/calls.js';
import type { FormatName } from '../../tables/sessions/expiry.js';
import { FALLBACK, type FallbackStore } from './fallback.js';

export interface SessionStoreOptions {
  node: NodeOrClient;
  /** Keeps the sessions of several apps on one cluster apart. */
  name?: string;
  /** How long a session lasts, unused, if its cookie has no expiry. Default: one day. */
  ttlMs?: number;
  /** The top-level fields that say whose a session is. No slower request undoes a change of one. Default: the usual ones. */
  identity?: readonly string[];
  /** Concurrent requests each keep the fields that they changed, in a session that none of them made. Default: `false`. */
  merge?: boolean;
  /** The most sessions of the store. The oldest with no identity make room. Default: no bound. */
  max?: number;
  /** The most sessions that hold nothing but a cookie. Default: 50,000. */
  maxEmpty?: number;
  /** The store that the app used before. Every request reads and writes both, so that processes on either agree. */
  fallback?: FallbackStore;
  /** The longest that a save or a logout waits for a peer. Default: 250, or three round trips to it if that is longer. */
  saveWaitMs?: number;
  /** The longest that a peer gets to supply a session that this node lacks. Default: 1000, or six round trips. */
  missWaitMs?: number;
  /** A call fails with `TIMEOUT` if the node is still joining after this long. Default: 60,000. */
  readyTimeoutMs?: number;
}

export interface SessionSetup extends Pick<SessionStoreOptions, 'fallback' | 'readyTimeoutMs'> {
  readonly node: NodeOrClient | undefined;
  readonly terms: SessionTerms;
  readonly missWait: Patience;
}

type Patience = readonly [patienceMs: number, roundTrips: number];

const BOUND = either(
  wholeNumber(1),
  rule('Infinity', (value) => value === Infinity),
);

const TABLE = `${RESERVED}sessions`;
const MAX_NAME = MAX_NAME_LENGTH - TABLE.length - 1;

const RULES: Rules<SessionStoreOptions> = {
  node: NODE_OR_CLIENT,
  name: rule(
    `a string of 1 to ${MAX_NAME} characters`,
    (value) => TEXT.accepts(value) && (value as string).length <= MAX_NAME,
  ),
  // A logout is remembered for as long as the session could have lasted, so that has to end.
  ttlMs: rule('a finite number of milliseconds above 0', (value) => Number.isFinite(value) && (value as number) > 0),
  identity: listOf(TEXT),
  merge: BOOLEAN,
  max: BOUND,
  maxEmpty: BOUND,
  fallback: FALLBACK,
  saveWaitMs: DURATION,
  missWaitMs: DURATION,
  readyTimeoutMs: DURATION,
};

export function setUpSessions(options: SessionStoreOptions, format: FormatName): SessionSetup {
  const given = checkStoreOptions('SessionStore', options, RULES);
  const { node, name, fallback, readyTimeoutMs, saveWaitMs, missWaitMs } = given;
  const terms = {
    table: name === undefined ? TABLE : `${TABLE}:${name}`,
    format,
    ttlMs: given.ttlMs ?? 86_400_000,
    identity: given.identity && [...given.identity],
    merge: given.merge ?? false,
    max: given.max ?? Infinity,
    maxEmpty: given.maxEmpty ?? 50_000,
    mirrors: fallback !== undefined,
    saveWaitMs,
  };
  return { node, fallback, readyTimeoutMs, terms, missWait: missWaitMs ? [missWaitMs, 0] : [1000, 6] };
}
