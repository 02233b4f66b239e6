import { isDeepStrictEqual, types } from 'node:util';
import { TablemeshError } from '../../base/error.js';
import { invalidOption, rule } from '../../base/options.js';
import { fieldStep } from '../../codec/value-encoder.js';
import { hasFields, ownFieldOf } from '../pattern.js';

interface Issue {
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

type Verdict<Value> = { readonly value: Value; readonly issues?: undefined } | { readonly issues: readonly Issue[] };

/** A [Standard Schema](https://standardschema.dev), as zod, valibot and arktype make them. */
export interface Schema<Value = unknown> {
  readonly '~standard': {
    readonly version: 1;
    readonly validate: (value: unknown) => Verdict<Value> | Promise<Verdict<Value>>;
    readonly types?: { readonly output: Value } | undefined;
  };
}

export const SCHEMA = rule(
  'a Standard Schema, as zod from 3.24, valibot from 1 and arktype from 2 make',
  (value) => typeof (value as Schema | null)?.['~standard']?.validate === 'function',
);

const MAX_ISSUES = 5;

function pathOf({ path = [] }: Issue): string {
  const names = Array.from(path, (step) => (typeof step === 'object' && step !== null ? step.key : step));
  return names
    .map((name) => (typeof name === 'string' ? fieldStep(name) : `[${typeof name === 'number' ? name : '…'}]`))
    .join('');
}

/** What the schema makes of a row. Its own messages are left out of the error, since they may quote the value. */
export function parse(schema: Schema, given: unknown, nameOfRow: () => string): unknown {
  const verdict = schema['~standard'].validate(given);
  if (types.isPromise(verdict)) {
    verdict.catch(() => {});
    throw invalidOption(
      `Cannot store ${nameOfRow()}: the table's schema is async, or one of its checks threw. Give the table a synchronous one, and await other checks first.`,
    );
  }
  const result = verdict as Verdict<unknown>;
  if (!result.issues) return result.value;
  const [first = '', ...others] = new Set(Array.from(result.issues, pathOf));
  const also =
    others.length > 0
      ? `, nor does ${others
          .slice(0, MAX_ISSUES)
          .join(', ')
          .replace(/^$|^(?=,)/, 'the row')}`
      : '';
  throw new TablemeshError(
    'INVALID_VALUE',
    `Cannot store ${nameOfRow()}${first}: it does not fit the table's schema${also}.`,
  );
}

/**
 * A schema strips the fields that it does not know. This puts back those that the held row has too, since they are a
 * later release's. In an edit, what was left as it was also stays so: the schema has transformed it once already.
 */
export function keepHeld(parsed: unknown, given: unknown, held: unknown, isEdit = false): unknown {
  if (parsed === given || held === undefined) return parsed;
  if (isEdit && isDeepStrictEqual(given, held)) return given;
  if (!hasFields(parsed) || !hasFields(given) || !hasFields(held)) return parsed;
  if (Array.isArray(parsed) || Array.isArray(given)) {
    if (!Array.isArray(parsed) || !Array.isArray(held) || parsed.length !== given.length) return parsed;
    // Items move, so each is compared with all that were there.
    const any = Object.fromEntries(held.filter(hasFields).flatMap((item) => Object.entries(item)));
    const counterpart = (at: number): unknown => (isDeepStrictEqual(given[at], held[at]) ? held[at] : any);
    return parsed.map((item, at) => keepHeld(item, given[at], counterpart(at), isEdit));
  }
  const shared = Object.keys(given).filter((name) => Object.hasOwn(held, name));
  const kept = (name: string): unknown =>
    Object.hasOwn(parsed, name) ? keepHeld(parsed[name], given[name], ownFieldOf(held, name), isEdit) : given[name];
  return { ...parsed, ...Object.fromEntries(shared.map((name) => [name, kept(name)])) };
}
