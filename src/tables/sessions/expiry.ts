import { isDate } from 'node:util/types';
import type { SessionRecord } from './json.js';

/** When a session's cookie ends. */
export interface Expiry {
  /** Epoch milliseconds. Absent if the cookie lasts until the browser closes. */
  readonly at: number | undefined;
  /** What each renewal gives it. Absent if `at` is a fixed date, or absent. */
  readonly lifetimeMs: number | undefined;
}

/** How a framework writes a session's expiry into the session. */
export interface ExpiryFormat {
  /** The top-level fields that hold it. */
  readonly fields: readonly string[];
  read(session: SessionRecord): Expiry;
  /** What else those fields say, for comparing. */
  attributes(session: SessionRecord): string;
  /** Only for a session that {@link read} found a date in. */
  renew(session: SessionRecord, at: number): void;
}

function finite(value: unknown): number | undefined {
  return Number.isFinite(value) ? (value as number) : undefined;
}

/** Of express-session and of `@fastify/session`. */
const COOKIE_EXPIRY: ExpiryFormat = {
  fields: ['cookie'],
  read(session) {
    const { expires, originalMaxAge } = (session.cookie ?? {}) as SessionRecord;
    const at = finite(
      typeof expires === 'string' ? Date.parse(expires) : isDate(expires) ? expires.getTime() : expires,
    );
    if (at !== undefined) return { at, lifetimeMs: finite(originalMaxAge) };
    // A session that was made by hand may say only how long it lasts.
    const { maxAge } = (session.cookie ?? {}) as SessionRecord;
    return { at, lifetimeMs: finite(maxAge) ?? finite(originalMaxAge) };
  },
  attributes(session) {
    const { expires, originalExpires, originalMaxAge, ...others } = (session.cookie ?? {}) as SessionRecord;
    return JSON.stringify(others);
  },
  renew(session, at) {
    (session.cookie as SessionRecord).expires = new Date(at).toISOString();
  },
};

const KOA_EXPIRY: ExpiryFormat = {
  fields: ['_expire', '_maxAge', '_session'],
  read: (session) => ({ at: finite(session._expire), lifetimeMs: finite(session._maxAge) }),
  attributes: (session) => String(session._session),
  renew(session, at) {
    session._expire = at;
  },
};

export const FORMATS = { cookie: COOKIE_EXPIRY, koa: KOA_EXPIRY };
export type FormatName = keyof typeof FORMATS;

/** express-session works a lifetime out from two readings of the clock, so it drifts by a little without a change. */
export function driftMs(lifetimeMs: number): number {
  return Math.min(1000, Math.abs(lifetimeMs) / 20);
}

/** Whether the cookie of `next` is that of `previous`, but for when a renewal made it end. */
export function sameTerms(format: ExpiryFormat, previous: SessionRecord, next: SessionRecord): boolean {
  const one = format.read(previous);
  const other = format.read(next);
  const sameLife =
    one.lifetimeMs === undefined || other.lifetimeMs === undefined
      ? one.lifetimeMs === other.lifetimeMs && one.at === other.at
      : Math.abs(one.lifetimeMs - other.lifetimeMs) <= driftMs(one.lifetimeMs);
  return sameLife && format.attributes(previous) === format.attributes(next);
}

/** Whether a cookie that was to end at `previousAt` was made to end sooner. */
export function isShortened(previousAt: number | undefined, { at, lifetimeMs = 0 }: Expiry): boolean {
  return at !== undefined && previousAt !== undefined && at < previousAt - driftMs(lifetimeMs);
}
