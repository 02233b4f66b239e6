import { types } from 'node:util';
import { TablemeshError } from '../../base/error.js';
import { MAX_DEPTH } from '../../base/limits.js';

/** What Socket.IO would send a client of `value`, as plain data: its JSON form, with bytes left as bytes. */
export function asPayload(value: unknown, depth = 0): unknown {
  if (typeof value === 'function' || typeof value === 'symbol') return undefined;
  if (typeof value !== 'object' || value === null) return value;
  if (ArrayBuffer.isView(value)) return Buffer.from(value.buffer, value.byteOffset, value.byteLength);
  if (types.isAnyArrayBuffer(value)) return Buffer.from(value);
  if (depth >= MAX_DEPTH)
    throw new TablemeshError('LIMIT_EXCEEDED', `The event holds a cycle, or is nested more than ${MAX_DEPTH} deep.`);
  if ('toJSON' in value && typeof value.toJSON === 'function') return asPayload(value.toJSON(), depth + 1);
  if (Array.isArray(value)) return Array.from(value, (item) => asPayload(item, depth + 1));
  const fields: Record<string, unknown> = {};
  for (const name of Object.keys(value)) {
    const field = asPayload((value as Record<string, unknown>)[name], depth + 1);
    if (field === undefined) continue;
    if (name === '__proto__') Object.defineProperty(fields, name, { value: field, enumerable: true });
    else fields[name] = field;
  }
  return fields;
}
