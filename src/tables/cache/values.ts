import { codeOf, messageOf, TablemeshError } from '../../base/error.js';
import { RESERVED } from '../../base/limits.js';
import type { Key, Packed } from '../../codec/entry.js';
import { describeRow } from '../../codec/key.js';
import type { ValueEncoder } from '../../codec/value-encoder.js';

/** As a table would, but a refusal names the `json` option, in the caches that users open themselves. */
export function encodePlain(encoder: ValueEncoder, value: unknown, cache: string, key: Key): Packed {
  try {
    return encoder.encode(value, cache, key);
  } catch (error) {
    if (codeOf(error) !== 'INVALID_VALUE' || value === undefined || cache.startsWith(RESERVED)) throw error;
    const advice = 'To store what JSON.stringify keeps of it, open the cache with { json: true }.';
    throw new TablemeshError('INVALID_VALUE', `${messageOf(error)} ${advice}`);
  }
}

export function encodeAsJson(encoder: ValueEncoder, value: unknown, cache: string, key: Key): Packed {
  const refusal = (reason: string, options?: { cause: unknown }) =>
    new TablemeshError('INVALID_VALUE', `Cannot store ${describeRow(cache, key)}: ${reason}.`, options);
  let text: string | undefined;
  try {
    text = JSON.stringify(value);
  } catch (cause) {
    throw refusal('JSON.stringify failed on it. Look for a cycle, a bigint, or a toJSON that throws', { cause });
  }
  if (text === undefined) throw refusal('JSON.stringify keeps nothing of it. Store null, or delete the row');
  return encoder.encode(JSON.parse(text), cache, key);
}
