import { TablemeshError } from '../base/error.js';
import type { Packed } from '../codec/entry.js';
import { CALLS, type CallName, NO_VALUES, type Repeat, sizeOf } from '../gateway/protocol.js';

export interface Reply<Result = unknown> {
  readonly result: Result;
  readonly values: readonly Packed[];
}

export interface CallTerms {
  readonly values?: readonly Packed[];
  /** Default: the client's, or none for a call that has events. */
  readonly timeoutMs?: number;
  /** It does not hold the process open, and `close()` does not wait for it. So too a call that has events. */
  readonly isIdle?: boolean;
  onEvent?(event: never, values: readonly Packed[]): void;
  /** Its link was lost after it had been sent. It starts anew on the next. */
  onRepeat?(): void;
}

/** The code of the cause of a `TIMEOUT`, where a call was lost with its member. */
const LOST = 'NODE_DOWN';

export function isLost(error: unknown): boolean {
  return error instanceof TablemeshError && error.code === 'TIMEOUT' && Object(error.cause).code === LOST;
}

export function lostWith(member: string, outcome: string): TablemeshError {
  const cause = new TablemeshError(LOST, `Lost the member ${member}.`);
  return new TablemeshError('TIMEOUT', `Lost the member ${member} before it answered. ${outcome}`, { cause });
}

/** One call of a client, until it is settled. */
export class Pending<Result = unknown> {
  readonly head: Packed;
  readonly values: readonly Packed[];
  readonly options: CallTerms;
  readonly repeat: Repeat;
  readonly isIdle: boolean;
  /** What it counts for in the window. */
  readonly bytes: number;
  readonly timeoutMs: number;
  readonly madeAt = performance.now();
  readonly reply: Promise<Reply<Result>>;
  resolve!: (reply: Reply<never>) => void;
  reject!: (error: unknown) => void;
  /** On the link that it was sent on, or 0. It keeps that of a lost link until the next member has said what became of it. */
  id = 0;
  wasSent = false;

  constructor(name: CallName, head: Packed, options: CallTerms, timeoutMs: number) {
    const hasEvents = options.onEvent !== undefined;
    this.head = head;
    this.values = options.values ?? NO_VALUES;
    this.options = options;
    this.repeat = CALLS[name];
    this.isIdle = options.isIdle ?? hasEvents;
    this.bytes = hasEvents ? 0 : sizeOf(this);
    this.timeoutMs = options.timeoutMs ?? (hasEvents ? Infinity : timeoutMs);
    this.reply = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }
}
