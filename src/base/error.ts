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
  | 'PROTOCOL_MISMATCH'
  | 'REJECTED'
  | 'SERVICE_NOT_FOUND'
  | 'TIMEOUT'
  | 'TYPE_MISMATCH'
  | 'UNSUPPORTED_VERSION'
  | 'VERSION_CONFLICT'
  | 'WRONG_CLUSTER';

/** The one error class of the package. Branch on `code`; the message is for people. */
export class TablemeshError extends Error {
  override readonly name = 'TablemeshError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}

/** Bytes or messages that break the format. `what` never quotes them, since they may be a row's value. */
export function malformed(what: string): TablemeshError {
  return new TablemeshError('MALFORMED', `Malformed data: ${what}.`);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a system error, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  return (error as { code?: string } | undefined)?.code;
}
