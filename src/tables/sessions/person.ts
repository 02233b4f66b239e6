type Person = Record<string, unknown>;

const IDS = /^_?(id|sub|uid|uuid|guid|oid|pk|(user|member|employee|admin|object|name|homeAccount)_?id)$/i;
/** These hold the user in their turn, as Passport's `user` does. */
const HOLDERS = /^(user|profile|claims|userinfo|_doc)$/i;
/** Of the keys that two objects share, the first kind here decides whether they are one user. */
const KINDS = [IDS, HOLDERS, /^(user_?name|login)$/i, /^(email|email_?address)$/i, /^(customer|account)_?id$/i];
/** An id is unique only within these. */
const ISSUERS = ['iss', 'provider'];

const NOBODY = new Set(['null', 'false', '""', '{}']);

function isObject(value: unknown): value is Person {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function parse(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return json; // damaged, which a read reports
  }
}

function keysOf(person: Person, kind: RegExp): string[] {
  return Object.keys(person).filter((key) => kind.test(key));
}

function isSomeone(value: unknown): boolean {
  if (!isObject(value)) return value !== undefined && value !== null && value !== false && value !== '';
  const keys = Object.keys(value);
  // A guest is often an object like any user's, with no id in it.
  if (keys.includes('id') || keys.includes('_id')) return keysOf(value, IDS).some((key) => isSomeone(value[key]));
  return keys.length === 1 && keys[0] === 'user' ? isSomeone(value.user) : keys.length > 0;
}

function isSame(one: unknown, other: unknown): boolean {
  if (isObject(one) && isObject(other)) {
    if (ISSUERS.some((key) => key in one && key in other && !isSame(one[key], other[key]))) return false;
    for (const kind of KINDS) {
      const keys = keysOf(one, kind).filter((key) => isSomeone(one[key]));
      // To lose the user that it held is a logout, whatever else stays.
      if (kind === HOLDERS && keys.some((key) => !isSomeone(other[key]))) return false;
      const shared = keys.filter((key) => isSomeone(other[key]));
      if (shared.length > 0) return shared.every((key) => isSame(one[key], other[key]));
      if (kind === IDS && keys.length > 0) return false;
    }
  }
  return JSON.stringify(one) === JSON.stringify(other);
}

function isKnownShape(value: unknown): boolean {
  if (!isObject(value)) return true;
  return KINDS.some((kind) => keysOf(value, kind).some((key) => kind !== HOLDERS || isKnownShape(value[key])));
}

/** Whether the JSON of an identity field names anyone. */
export function namesSomeone(json: string | null | undefined): boolean {
  if (json === undefined || json === null || NOBODY.has(json)) return false;
  return !json.startsWith('{') || isSomeone(parse(json));
}

/** Whether the JSON of two values of an identity field is of one user, whose details may differ. */
export function isSamePerson(one: string, other: string): boolean {
  return isSame(parse(one), parse(other));
}

/** Whether an edit of this user can be told from another user. */
export function hasId(json: string): boolean {
  return isKnownShape(parse(json));
}
