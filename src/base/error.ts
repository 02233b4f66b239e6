import { types } from 'node:util';

/** Every code that a {@link TablemeshError} can carry. */
export type ErrorCode =
  | 'ABORTED'
  | 'AUTH_FAILED'
  | 'CLOSED'
  | 'COORDINATOR_UNAVAILABLE'
  | 'CORRUPT_FILE'
  | 'DATA_DIR_LOCKED'
  | 'FILE_ERROR'
  | 'HANDLER_FAILED'
  | 'INVALID_KEY'
  | 'INVALID_OPTION'
  | 'INVALID_VALUE'
  | 'LIMIT_EXCEEDED'
  | 'LISTEN_FAILED'
  | 'MALFORMED'
  | 'MISSING_DEPENDENCY'
  | 'NAME_TAKEN'
  | 'NO_HANDLER'
  | 'NODE_DOWN'
  | 'NO_QUORUM'
  | 'NOT_FOUND'
  | 'NOT_READY'
  | 'PROTOCOL_MISMATCH'
  | 'REJECTED'
  | 'SERVICE_NOT_FOUND'
  | 'TIMEOUT'
  | 'TYPE_MISMATCH'
  | 'UNSUPPORTED_VERSION'
  | 'VERSION_CONFLICT'
  | 'WRONG_CLUSTER';

/** Registered, so that each copy of the package knows the errors of the others. */
const BRAND = Symbol.for('tablemesh.error');

/** The one error class of the package. Branch on `code`; the message is for people. */
export class TablemeshError extends Error {
  override readonly name = 'TablemeshError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }

  /** @internal */
  get [BRAND](): true {
    return true;
  }

  /** @internal */
  static override [Symbol.hasInstance](value: unknown): boolean {
    // biome-ignore lint/complexity/noThisInStatic: a subclass inherits this method, and must match only its own
    if (this !== TablemeshError) return Function.prototype[Symbol.hasInstance].call(this, value);
    return typeof value === 'object' && value !== null && BRAND in value;
  }
}

/** Bytes or messages that break the format. `what` never quotes them, since they may be a row's value. */
export function malformed(what: string): TablemeshError {
  return new TablemeshError('MALFORMED', `Malformed data: ${what}.`);
}

/** Of any realm: under Jest, what Node's own modules throw is no `instanceof Error`. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

export function messageOf(error: unknown): string {
  return isError(error) ? error.message : String(error);
}

/** The `code` of a system error, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  return (error as { code?: string } | undefined)?.code;
}
