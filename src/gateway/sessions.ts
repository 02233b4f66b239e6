import { malformed } from '../base/error.js';
import { BOOLEAN, DURATION, listOf, NAME, oneOf, type Rule, rule, TEXT, TTL } from '../base/options.js';
import type { Soon } from '../base/soon.js';
import type { Packed } from '../codec/entry.js';
import { checkKey } from '../codec/key.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import { checkWritable } from '../tables/own-state.js';
import { packBaseline, unpackBaseline } from '../tables/sessions/baseline.js';
import type { Baseline, SessionTerms, Written } from '../tables/sessions/calls.js';
import { FORMATS } from '../tables/sessions/expiry.js';
import { SessionTable } from '../tables/sessions/table.js';
import { type Call, type Handler, optional } from './call.js';
import type { Copies } from './copies.js';
import type { GatewayHost } from './host.js';

/** A store's terms, and how far its client's clock is ahead, since that dates its cookies. */
type Terms = SessionTerms & { readonly offsetMs: number };

interface Opened {
  readonly table: SessionTable;
  readonly saveWaitMs: number | undefined;
}

/** Stores that the member remembers. One that it forgets is made again. */
const MAX_STORES = 64;

const NUMBER = rule('a number', (value) => typeof value === 'number');
const TERMS: Record<keyof Terms, Rule> = {
  table: NAME,
  format: oneOf(...Object.keys(FORMATS)),
  ttlMs: TTL,
  identity: optional(listOf(TEXT)),
  merge: BOOLEAN,
  max: TTL,
  maxEmpty: TTL,
  mirrors: BOOLEAN,
  saveWaitMs: optional(DURATION),
  offsetMs: rule('a whole number', Number.isSafeInteger),
};
const ID = rule('any value', () => true);
const FIELDS = rule(
  'the fields of a session',
  (value) => value instanceof Map && [...value].every((field) => field.every((text) => typeof text === 'string')),
);

/** The calls of session stores. The first value of each is its store's terms, and the second its request's baseline. */
export function sessionHandlers({ services, engine }: GatewayHost, copies: Copies) {
  const stores = new Map<Packed, Opened>();
  const decoder = new ValueDecoder();

  function open({ values: [packed] }: Call): Opened {
    if (stores.has(packed)) return stores.get(packed) as Opened;
    const terms = Object(packed && decoder.mutable(packed)) as Terms;
    if (!Object.entries(TERMS).every(([name, { accepts }]) => accepts(terms[name as keyof Terms])))
      throw malformed('the terms of a session store are not such');
    checkWritable(terms.table);
    const runtime = { ...services.runtime, offsetMs: () => terms.offsetMs };
    const opened = { table: new SessionTable({ ...services, runtime }, terms), saveWaitMs: terms.saveWaitMs };
    if (stores.size === MAX_STORES) stores.delete(stores.keys().next().value as Packed);
    stores.set(packed, opened);
    return opened;
  }

  /** Gives the client the baseline, if `use` has moved it on. */
  function withBaseline<Result>(call: Call, id: string, use: (baseline: Baseline) => Result): Result {
    const baseline = call.values.length > 1 ? unpackBaseline(id, decoder.mutable(call.values[1])) : { id };
    const { content } = baseline as Baseline;
    const result = use(baseline);
    if ((baseline as Baseline).content !== content)
      call.give(engine.encoder.encode(packBaseline(baseline), 'the session'));
    return result;
  }

  function reading(rules: Rule[], read: (table: SessionTable, ...args: never[]) => unknown): Handler {
    return { rules, run: (call, ...args) => read(open(call).table, ...args) };
  }

  /** All but a renewal wait for their copies. */
  function writing(
    rules: Rule[],
    write: (table: SessionTable, call: Call, ...args: never[]) => Written | 'outdated',
  ): Handler {
    return {
      rules,
      run(call, ...args): Soon<Written | 'outdated'> {
        const { table, saveWaitMs } = open(call);
        const written = write(table, call, ...args);
        return written === 'saved' || written === 'ended' ? copies.made(saveWaitMs).then(() => written) : written;
      },
    };
  }

  return {
    'sessions.load': {
      rules: [ID],
      run(call, id: string) {
        const session = withBaseline(call, id, (baseline) => open(call).table.load(baseline));
        return session && JSON.stringify(session);
      },
    },
    'sessions.peek': reading([ID], (table, id) => JSON.stringify(table.peek(id))),
    'sessions.state': reading([ID], (table, id) => table.state(id)),
    'sessions.size': reading([], (table) => table.size()),
    'sessions.copy': reading([ID], (table, id) => JSON.stringify(table.copy(id))),
    'sessions.ids': {
      rules: [],
      run: (call) =>
        call.scan(
          open(call)
            .table.ids()
            .map((id) => [id]),
        ),
    },
    'sessions.write': writing([ID, FIELDS, optional(NUMBER)], (table, call, id, fields, ttlMs) =>
      withBaseline(call, id, (baseline) => table.write(baseline, fields, ttlMs)),
    ),
    'sessions.touch': writing([ID, TEXT], (table, call, id, json) =>
      withBaseline(call, id, (baseline) => table.touch(baseline, parse(json))),
    ),
    'sessions.end': writing([ID], (table, _, id) => table.end(id)),
    'sessions.adopt': writing([TEXT, TEXT, BOOLEAN], (table, _, id, json, renew) =>
      table.adopt(checkKey('sessions', id) as string, parse(json), renew),
    ),
    'sessions.follow': writing([ID, TEXT, TEXT], (table, _, id, json, version) =>
      table.follow(id, parse(json), version),
    ),
    'sessions.markMirrored': writing([ID, TEXT], (table, _, id, version) => table.markMirrored(id, version)),
  } satisfies Record<string, Handler>;
}

/** The `SyntaxError` would quote the session. */
function parse(json: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(json));
  } catch {
    throw malformed('a session is not JSON');
  }
}
