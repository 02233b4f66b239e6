import { codeOf, type ErrorCode, isError, messageOf, TablemeshError } from '../base/error.js';
import { KIB } from '../base/limits.js';

// An error travels as `{ code, message, cause }`.

const MAX_ERROR_LENGTH = 64 * KIB;

export function describeError(error: unknown): { name: string; code: string | undefined; message: string } {
  try {
    const code = codeOf(error);
    const name = isError(error) ? String(error.name).slice(0, KIB) : 'Error';
    return {
      name,
      code: typeof code === 'string' ? code.slice(0, KIB) : undefined,
      message: String(messageOf(error)).slice(0, MAX_ERROR_LENGTH),
    };
  } catch {
    return { name: 'Error', code: undefined, message: 'an error that cannot be printed' };
  }
}

export function remoteError(reply: unknown): TablemeshError {
  const {
    code = 'HANDLER_FAILED',
    message,
    cause,
  } = (reply ?? {}) as { code?: ErrorCode; message?: string; cause?: Error & { code?: string } };
  const remote = cause && Object.assign(new Error(cause.message), { name: cause.name, code: cause.code });
  return new TablemeshError(code, String(message), remote && { cause: remote });
}
