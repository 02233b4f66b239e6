import { types } from 'node:util';
import { TablemeshError } from '../../base/error.js';
import type { Log } from '../../base/log.js';
import { checkArgument, FUNCTION, invalidOption } from '../../base/options.js';
import type { TableKey } from '../../codec/array-key.js';
import type { Key, Packed } from '../../codec/entry.js';
import { describeRow } from '../../codec/key.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { ValueEncoder } from '../../codec/value-encoder.js';

// How a table calls the functions that users give it, on a node and in a client.

/** One run of an update's function: the row as it is stored, the copy that the function got, and what it returned. */
interface Run {
  readonly stored: Packed | undefined;
  readonly copy: unknown;
  readonly result: unknown;
}

function isObject(value: unknown): boolean {
  return typeof value === 'object' && value !== null;
}

/** `(row) => { row.n++; }` would delete the row, and `(row) => row.n++` would leave a number in its place. */
export function checkUpdateResult(encoder: ValueEncoder, table: string, key: Key, { stored, copy, result }: Run): void {
  if (stored === undefined || isObject(result) || !isObject(copy)) return;
  try {
    const now = encoder.encode(copy, table, key);
    // Another release may have spelt the same value in other bytes.
    if (now === stored || now === encoder.encode(new ValueDecoder().mutable(stored), table, key)) return;
  } catch {
    // It could be stored before, so it was changed.
  }
  throw new TablemeshError(
    'INVALID_VALUE',
    `Cannot update ${describeRow(table, key)}: the function changed its copy of the row, and did not return it. Nothing was written. Return the copy, or to delete the row leave the copy as it is.`,
  );
}

function isThenable(value: unknown): boolean {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

/** Logs a callback's rejection, which would end the process. Other thenables are left: `then` may start a query. */
export function unawaited<Result>(log: Log, what: string, result: Result): Result {
  if (typeof result === 'object' && types.isPromise(result)) log.guard(what, () => result);
  return result;
}

/** Checks the function of `edit`. Gives what runs it on a copy of a row. */
export function editorOf(
  log: Log,
  table: string,
  change: (draft: never) => unknown,
): (key: Key, draft: unknown) => void {
  const mustNotWait = (): TablemeshError =>
    invalidOption(
      'edit: the function is async, or returned a promise. Nothing was written. Await what it needs first, then call edit.',
    );
  checkArgument('edit', 'the second argument', change, FUNCTION);
  if (types.isAsyncFunction(change)) throw mustNotWait();
  return (key, draft) => {
    if (!isObject(draft)) {
      const what = draft === null ? 'null' : `a ${typeof draft}`;
      throw new TablemeshError(
        'INVALID_VALUE',
        `Cannot edit ${describeRow(table, key)}: it is ${what}, which cannot be changed in place. Use update or set.`,
      );
    }
    if (isThenable(unawaited(log, 'The function of edit', change(draft as never)))) throw mustNotWait();
  };
}

/** Checks the predicate of `select`. Gives what runs it on a row. */
export function selectorOf(
  log: Log,
  predicate: (value: never, key: never) => unknown,
): (value: unknown, key: TableKey) => unknown {
  const mustNotWait = (): TablemeshError =>
    invalidOption(
      'select: the predicate is async, or returned a promise, which would pass every row. Await what it needs first, then call select.',
    );
  checkArgument('select', 'the predicate', predicate, FUNCTION);
  if (types.isAsyncFunction(predicate)) throw mustNotWait();
  return (value, key) => {
    const passes = unawaited(log, 'The predicate of select', predicate(value as never, key as never));
    if (isThenable(passes)) throw mustNotWait();
    return passes;
  };
}
