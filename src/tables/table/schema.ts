import { isDeepStrictEqual, types } from 'node:util';
import { TablemeshError } from '../../base/error.js';
import { invalidOption, rule } from '../../base/options.js';
import { fieldStep } from '../../codec/value-encoder.js';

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
/** A schema that stamps a row with the time may differ once, as the clock ticks. */
const MAX_TRIES = 5;

function pathOf({ path = [] }: Issue): string {
  const names = Array.from(path, (step) => (typeof step === 'object' && step !== null ? step.key : step));
  return names
    .map((name) => (typeof name === 'string' ? fieldStep(name) : `[${typeof name === 'number' ? name : '…'}]`))
    .join('');
}

function validate(schema: Schema, given: unknown, nameOfRow: () => string): Verdict<unknown> {
  let verdict: Verdict<unknown> | Promise<Verdict<unknown>>;
  try {
    verdict = schema['~standard'].validate(given);
  } catch (cause) {
    throw new TablemeshError('INVALID_VALUE', `Cannot store ${nameOfRow()}: the table's schema threw.`, { cause });
  }
  if (!types.isPromise(verdict)) return verdict as Verdict<unknown>;
  verdict.catch(() => {});
  throw invalidOption(
    `Cannot store ${nameOfRow()}: the table's schema is async, or one of its checks threw. Give the table a synchronous one, and await other checks first.`,
  );
}

/** What the schema makes of a row. Each edit gives that to the schema again, so the schema must leave it as it is. */
export function parse(schema: Schema, given: unknown, nameOfRow: () => string): unknown {
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const made = validate(schema, given, nameOfRow);
    if (made.issues) throw refusal(made.issues, nameOfRow);
    if (isDeepStrictEqual(made.value, given)) return made.value;
    const again = validate(schema, made.value, nameOfRow);
    if (!again.issues && isDeepStrictEqual(again.value, made.value)) return made.value;
  }
  throw invalidOption(
    `Cannot store ${nameOfRow()}: the table's schema refuses or changes its own output, so an edit would spoil the row. Transform the value before the write, and give the table a schema of the stored row.`,
  );
}

/** The schema's own messages are left out, since they may quote the value. */
function refusal(issues: readonly Issue[], nameOfRow: () => string): TablemeshError {
  const [first = '', ...others] = new Set(Array.from(issues, pathOf));
  const also =
    others.length > 0
      ? `, nor does ${others
          .slice(0, MAX_ISSUES)
          .join(', ')
          .replace(/^$|^(?=,)/, 'the row')}`
      : '';
  return new TablemeshError(
    'INVALID_VALUE',
    `Cannot store ${nameOfRow()}${first}: it does not fit the table's schema${also}.`,
  );
}
