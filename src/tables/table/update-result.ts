import { TablemeshError } from '../../base/error.js';
import type { Key, Packed } from '../../codec/entry.js';
import { describeRow } from '../../codec/key.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { ValueEncoder } from '../../codec/value-encoder.js';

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
