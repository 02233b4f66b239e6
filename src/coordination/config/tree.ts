import { rule } from '../../base/options.js';
import { compareText } from '../../services/live-rows.js';

/** The last change to one key. It hides the older changes to the keys below it. */
export interface Setting {
  readonly key: string;
  /** `undefined` records a delete, which may have to hide a field of a key above it. */
  readonly value: unknown;
  readonly version: number;
}

/** The fields of an object that settings are being applied to. */
class Draft extends Map<string, unknown> {}

const MAX_KEY_LENGTH = 1024;
const MAX_PARTS = 32;

export const CONFIG_KEY = rule(
  `up to ${MAX_PARTS} names joined by dots, such as 'limits.upload', of ${MAX_KEY_LENGTH} characters at most`,
  (key) =>
    typeof key === 'string' &&
    key.length <= MAX_KEY_LENGTH &&
    !/\p{Surrogate}/u.test(key) &&
    key.split('.').every((part, at) => part !== '' && at < MAX_PARTS),
);

/** Whether `key` is `above` or lies below it. The empty key is above all. */
function isWithin(key: string, above: string): boolean {
  return above === '' || key === above || key.startsWith(`${above}.`);
}

/** The keys above `key`, from the top. */
export function keysAbove(key: string): string[] {
  const parts = partsOf(key);
  return parts.slice(1).map((_, at) => parts.slice(0, at + 1).join('.'));
}

/** Only a plain object has keys below it. */
export function isBranch(value: unknown): value is Readonly<Record<string, unknown>> {
  return typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}

/** What `key` holds, given the value of a key `above` it. */
function descend(value: unknown, above: string, key: string): unknown {
  return partsOf(key)
    .slice(partsOf(above).length)
    .reduce((branch, name) => (isBranch(branch) && Object.hasOwn(branch, name) ? branch[name] : undefined), value);
}

/** What `key` holds once the related settings are applied, the oldest first. */
export function valueAt(key: string, related: readonly Setting[]): unknown {
  const depth = partsOf(key).length;
  let value: unknown;
  for (const setting of related.toSorted(
    (one, other) => one.version - other.version || compareText(one.key, other.key),
  )) {
    value = isWithin(key, setting.key)
      ? descend(setting.value, setting.key, key)
      : replaced(value, partsOf(setting.key).slice(depth), setting.value);
  }
  return finished(value);
}

/** Whether a later change to a key above it has taken its place. */
export function isHidden(
  { key, version }: Omit<Setting, 'value'>,
  versionOf: (key: string) => number | undefined,
): boolean {
  return keysAbove(key).some((above) => (versionOf(above) ?? 0) > version);
}

/** Of the latest among them, or 0. */
export function latestVersion(settings: readonly { version: number }[]): number {
  return settings.reduce((latest, { version }) => Math.max(latest, version), 0);
}

function partsOf(key: string): string[] {
  return key === '' ? [] : key.split('.');
}

/** A delete takes the objects that it leaves empty with it: no row may remain to say that they were there. */
function replaced(branch: unknown, [name, ...rest]: readonly string[], value: unknown): unknown {
  if (name === undefined) return value;
  if (value === undefined && !isBranch(branch) && !(branch instanceof Draft)) return branch;
  const fields = branch instanceof Draft ? branch : new Draft(isBranch(branch) ? Object.entries(branch) : []);
  const next = replaced(fields.get(name), rest, value);
  if (next === undefined) fields.delete(name);
  else fields.set(name, next);
  return fields.size === 0 ? undefined : fields;
}

function finished(value: unknown): unknown {
  if (!(value instanceof Draft)) return value;
  return Object.freeze(Object.fromEntries(Array.from(value, ([name, field]) => [name, finished(field)])));
}
