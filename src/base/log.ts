import { isError, messageOf } from './error.js';
import type { Runtime } from './runtime.js';

/** The part of a pino logger that a node uses. */
export interface Logger {
  debug(fields: object, message: string): void;
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

const QUIET_MS = 10_000;

function ignore(): void {}

/** Gives `failed` what `call` throws, or rejects with. */
function attempt(call: () => unknown, failed: (error: unknown) => void): void {
  try {
    const result = call() as Partial<PromiseLike<unknown>> | null | undefined;
    if (typeof result?.then === 'function') result.then(undefined, failed);
  } catch (error) {
    failed(error);
  }
}

/** A node's log. Messages are fixed texts and what varies goes in the fields, which never hold a key or a value. */
export class Log {
  readonly #logger: Logger;
  readonly #runtime: Runtime;
  readonly #recent = new Map<string, { at: number; suppressed: number }>();

  constructor(logger: Logger, runtime: Runtime) {
    this.#logger = logger;
    this.#runtime = runtime;
  }

  debug(message: string, fields: object = {}): void {
    this.#write('debug', message, fields);
  }

  info(message: string, fields: object = {}): void {
    this.#write('info', message, fields);
  }

  /** At most one line of each message in ten seconds; the next says how many were left out. */
  warn(message: string, fields: object = {}): void {
    this.#limited('warn', message, fields);
  }

  /** Limited like {@link warn}. Of the error only the message and stack are kept: its other fields may hold rows. */
  error(message: string, error: unknown, fields: object = {}): void {
    let err: object;
    try {
      err = { message: messageOf(error), stack: isError(error) ? error.stack : undefined };
    } catch {
      err = { message: 'an error that cannot be printed' };
    }
    this.#limited('error', message, { ...fields, err });
  }

  /** Calls a user's function. What it throws, or rejects with, is logged. */
  guard(what: string, call: () => unknown, fields?: object): void {
    attempt(call, (error) => this.error(`${what} threw`, error, fields));
  }

  #limited(level: keyof Logger, message: string, fields: object): void {
    const at = this.#runtime.monotonic();
    const last = this.#recent.get(message);
    if (last && at - last.at < QUIET_MS) {
      last.suppressed++;
      return;
    }
    this.#recent.set(message, { at, suppressed: 0 });
    this.#write(level, message, last?.suppressed ? { ...fields, suppressed: last.suppressed } : fields);
  }

  #write(level: keyof Logger, message: string, fields: object): void {
    // A logger that fails has nowhere to report it, and must not stop replication.
    attempt(() => this.#logger[level](fields, message), ignore);
  }
}

export function silentLog(runtime: Runtime): Log {
  return new Log({ debug: ignore, info: ignore, warn: ignore, error: ignore }, runtime);
}
