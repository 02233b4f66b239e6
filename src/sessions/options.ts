import { MAX_NAME_LENGTH, RESERVED } from '../base/limits.js';
import { DURATION, type Rules, rule, TEXT } from '../base/options.js';
import { checkStoreOptions, NODE } from '../node/lent-node.js';
import type { TablemeshNode } from '../node/node.js';

export interface SessionStoreOptions {
  node: TablemeshNode;
  /** Keeps the sessions of several apps on one cluster apart. */
  name?: string;
  /** How long a session lasts, unused, if its cookie has no expiry. Default: one day. */
  ttlMs?: number;
  /** The longest that a save or a logout waits for the online peers. Default: 250. */
  saveWaitMs?: number;
  /** The longest that the peers get to supply a session that this node lacks. Default: 1000. */
  missWaitMs?: number;
  /** A call fails with `TIMEOUT` if the node is still joining after this long. Default: 30,000. */
  readyTimeoutMs?: number;
}

export interface SessionSetup extends Required<Omit<SessionStoreOptions, 'node' | 'name' | 'readyTimeoutMs'>> {
  readonly node: TablemeshNode | undefined;
  readonly readyTimeoutMs: number | undefined;
  readonly table: string;
}

const TABLE = `${RESERVED}sessions`;
const MAX_NAME = MAX_NAME_LENGTH - TABLE.length - 1;

const RULES: Rules<SessionStoreOptions> = {
  node: NODE,
  name: rule(
    `a string of 1 to ${MAX_NAME} characters`,
    (value) => TEXT.accepts(value) && (value as string).length <= MAX_NAME,
  ),
  // A logout is remembered for as long as the session could have lasted, so that has to end.
  ttlMs: rule('a finite number of milliseconds above 0', (value) => Number.isFinite(value) && (value as number) > 0),
  saveWaitMs: DURATION,
  missWaitMs: DURATION,
  readyTimeoutMs: DURATION,
};

export function setUpSessions(options: SessionStoreOptions): SessionSetup {
  const {
    node,
    name,
    ttlMs = 86_400_000,
    saveWaitMs = 250,
    missWaitMs = 1000,
    readyTimeoutMs,
  } = checkStoreOptions('SessionStore', options, RULES);
  const table = name === undefined ? TABLE : `${TABLE}:${name}`;
  return { node, table, ttlMs, saveWaitMs, missWaitMs, readyTimeoutMs };
}
