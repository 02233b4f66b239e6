import { types } from 'node:util';
import { TablemeshError } from '../../base/error.js';
import { MAX_DEPTH } from '../../base/limits.js';

/** A message as a channel takes it: JSON text, which is the quicker, or if it holds bytes, plain data. */
export function toPayload(message: object): unknown {
  return holdsBytes(message, 0) ? plain(message) : JSON.stringify(message);
}

export function fromPayload<Message>(payload: unknown): Message {
  return typeof payload === 'string' ? JSON.parse(payload) : (payload as Message);
}

function hasJsonForm(value: object): value is { toJSON(): unknown } {
  return typeof (value as { toJSON?: unknown }).toJSON === 'function';
}

function checkDepth(depth: number): void {
  if (depth >= MAX_DEPTH)
    throw new TablemeshError('LIMIT_EXCEEDED', `The event holds a cycle, or is nested more than ${MAX_DEPTH} deep.`);
}

function holdsBytes(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null) return false;
  if (ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value)) return true;
  checkDepth(depth);
  return (hasJsonForm(value) ? [value.toJSON()] : Object.values(value)).some((part) => holdsBytes(part, depth + 1));
}

/** What Socket.IO would send a client: the JSON form, with bytes left as bytes. */
function plain(value: unknown, depth = 0): unknown {
  if (typeof value === 'function' || typeof value === 'symbol') return undefined;
  if (typeof value !== 'object' || value === null) return value;
  if (ArrayBuffer.isView(value)) return Buffer.from(value.buffer, value.byteOffset, value.byteLength);
  if (types.isAnyArrayBuffer(value)) return Buffer.from(value);
  checkDepth(depth);
  if (hasJsonForm(value)) return plain(value.toJSON(), depth + 1);
  if (Array.isArray(value)) return Array.from(value, (item) => plain(item, depth + 1));
  const fields: Record<string, unknown> = {};
  for (const name of Object.keys(value)) {
    const field = plain((value as Record<string, unknown>)[name], depth + 1);
    if (field === undefined) continue;
    if (name === '__proto__') Object.defineProperty(fields, name, { value: field, enumerable: true });
    else fields[name] = field;
  }
  return fields;
}
