import { types } from 'node:util';
import { TablemeshError } from '../../base/error.js';
import { MAX_DEPTH } from '../../base/limits.js';

/** What is salvaged of one field of a socket has at most this many values. A cycle may lead to the whole server. */
const MAX_SALVAGED_VALUES = 10_000;

/** What `fetchSockets` tells of a socket. */
export interface SocketDetails {
  readonly handshake?: unknown;
  readonly data?: unknown;
}

/** A message as a channel takes it: JSON text, which is the quicker, or if it holds bytes, plain data. */
export function toPayload(message: object): unknown {
  return holdsBytes(message, 0) ? plain(message) : JSON.stringify(message);
}

export function fromPayload<Message>(payload: unknown): Message {
  return typeof payload === 'string' ? JSON.parse(payload) : (payload as Message);
}

/** The same sockets, less what has no JSON form: one socket's `data` must not keep the others from being listed. */
export function sendableSockets(sockets: SocketDetails[], cut: () => void): SocketDetails[] {
  if (isSendable(sockets)) return sockets;
  cut();
  return sockets.map((socket) => ({ ...socket, handshake: sendable(socket.handshake), data: sendable(socket.data) }));
}

function isSendable(value: unknown): boolean {
  try {
    toPayload([[[[value]]]]); // as deep as it can lie in a message
    return true;
  } catch {
    return false;
  }
}

/** Each field is salvaged apart, so that one which leads too far costs no other. */
function sendable(whole: unknown): unknown {
  if (isSendable(whole)) return whole;
  if (typeof whole !== 'object' || whole === null) return undefined;
  const fields = Object.keys(whole).map((name) => [name, salvaged(whole, name)]);
  return Array.isArray(whole) ? fields.map(([, field]) => field) : Object.fromEntries(fields);
}

/** A field without its references to what holds it, and with a BigInt as text. Nothing, if that does not mend it. */
function salvaged(whole: object, name: string): unknown {
  const holders = new Set<unknown>([whole]);
  let values = 0;
  const copy = (value: unknown): unknown => {
    if (++values > MAX_SALVAGED_VALUES) throw new RangeError('It is too large.');
    if (typeof value === 'bigint') return String(value);
    if (typeof value !== 'object' || value === null || isBytes(value)) return value;
    if (holders.has(value)) return undefined;
    checkDepth(holders.size);
    holders.add(value);
    let copied: unknown;
    if (hasJsonForm(value)) copied = copy(value.toJSON());
    else if (Array.isArray(value)) copied = value.map(copy);
    else copied = Object.fromEntries(Object.entries(value).map(([key, field]) => [key, copy(field)]));
    holders.delete(value);
    return copied;
  };
  try {
    const field = copy((whole as Record<string, unknown>)[name]);
    return isSendable([[field]]) ? field : undefined;
  } catch {
    return undefined;
  }
}

function isBytes(value: object): boolean {
  return ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value);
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
  if (isBytes(value)) return true;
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
