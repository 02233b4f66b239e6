import { TablemeshError } from '../../base/error.js';
import { invalidOption } from '../../base/options.js';
import { ANY, compilePattern, ownFieldOf } from '../pattern.js';
import type { SessionFields } from './identity.js';
import { GENERATION } from './identity.js';

/** A session as JSON gives it back. */
export type SessionRecord = Record<string, unknown>;

/** The top-level fields that a session must equal, or a function that says whether it is one of those meant. */
export type SessionPattern<Session> =
  Readonly<Record<string, unknown>> | ((session: Session, id: string) => boolean | undefined);

/** An instance of a class counts, as the frameworks' sessions are. An array, a `Map` or a promise does not. */
function isRecord(value: unknown): value is SessionRecord {
  return Object.prototype.toString.call(value) === '[object Object]';
}

function withoutToJson(value: unknown): unknown {
  const toJSON = (value as { toJSON?: unknown } | null | undefined)?.toJSON;
  return typeof toJSON === 'function' ? toJSON.call(value) : value;
}

/** What `JSON.stringify` would keep of the session, field by field. */
export function toFields(session: unknown): Map<string, string> {
  const record = withoutToJson(session);
  if (!isRecord(record)) {
    throw new TablemeshError('INVALID_VALUE', 'Cannot store the session: it is not an object. Pass its fields.');
  }
  const fields = new Map<string, string>();
  for (const name of Object.keys(record)) {
    try {
      const json = JSON.stringify(record[name]);
      if (json !== undefined) fields.set(name, json);
    } catch (cause) {
      const message = `Cannot store the session's field ${JSON.stringify(name)}: JSON cannot hold it. Store plain data, with no cycle or bigint.`;
      throw new TablemeshError('INVALID_VALUE', message, { cause });
    }
  }
  return fields;
}

/** The same of a whole session. Its first generation goes without saying, so one with only a cookie is still empty. */
export function fieldsOfSession(id: string, session: unknown): Map<string, string> {
  const fields = toFields(session);
  if (fields.has(GENERATION) && fields.get(GENERATION) === JSON.stringify({ generation: id }))
    fields.delete(GENERATION);
  return fields;
}

/** The same of the fields that are named. */
export function someFields(session: SessionRecord, names: readonly string[]): Map<string, string> {
  return toFields(Object.fromEntries(names.map((name) => [name, session[name]])));
}

/** The JSON of a session, or of those of its fields that are named. */
export function toText(fields: SessionFields, names: Iterable<string> = fields.keys()): string {
  let text = '';
  for (const name of names) if (fields.has(name)) text += `${text && ','}${JSON.stringify(name)}:${fields.get(name)}`;
  return `{${text}}`;
}

/** A `Date` or a database id in a pattern has to equal what JSON made of the one in the session. */
function asStored(value: unknown): unknown {
  const stored = withoutToJson(value);
  if (Array.isArray(stored)) return stored.map(asStored);
  if (isRecord(stored)) return Object.fromEntries(Object.entries(stored).map(([name, one]) => [name, asStored(one)]));
  if (stored === ANY || stored === null || typeof stored === 'string' || typeof stored === 'boolean') return stored;
  if (Number.isFinite(stored)) return stored;
  const what = typeof stored === 'number' ? stored : `a value of type ${typeof stored}`;
  throw invalidOption(
    `destroyWhere: the pattern has ${what}, which no session can hold. Give each field a JSON value.`,
  );
}

/** Refuses the patterns that would log out everybody, or nobody, by mistake. */
export function compileSessionPattern(pattern: unknown): (session: SessionRecord, id: string) => boolean {
  if (typeof pattern === 'function') {
    return (session, id) => {
      const verdict = pattern(session, id);
      if (typeof verdict?.then !== 'function') return Boolean(verdict);
      verdict.then(undefined, () => {});
      throw invalidOption('destroyWhere: the function returned a promise. Return true or false.');
    };
  }
  if (!isRecord(pattern) || Object.values(pattern).every((value) => value === ANY)) {
    throw invalidOption(
      'destroyWhere: the pattern must name a field, as in { userId: 7 }, or be a function. To end every session, use clear.',
    );
  }
  return compilePattern('destroyWhere', asStored(pattern), ownFieldOf);
}
