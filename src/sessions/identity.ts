/** The top-level fields that say whose a session is, unless the store is told others. */
export const DEFAULT_IDENTITY: readonly string[] = [
  'user',
  'userId',
  'userID',
  'userid',
  'user_id',
  'uid',
  'username',
  'userName',
  'email',
  'passport',
  'account',
  'accountId',
  'account_id',
  'customerId',
  'memberId',
  'adminId',
  'currentUser',
  'principal',
  'identity',
];

const NOBODY = new Set(['null', 'false', '""', '{}']);

/** Who the JSON of an identity field names, for comparing. Of an object with an `id`, only that counts. */
export function personIn(json: string | null | undefined): string | undefined {
  const person = json?.startsWith('{') ? (idIn(json) ?? json) : (json ?? 'null');
  return NOBODY.has(person) ? undefined : person;
}

function idIn(json: string): string | undefined {
  try {
    return JSON.stringify(JSON.parse(json).id);
  } catch {
    return undefined; // damaged, which a read reports
  }
}

type Fields = ReadonlyMap<string, string>;

/** Compares sessions by their identity fields. */
export class Identity {
  readonly names: ReadonlySet<string>;

  constructor(names: Iterable<string>) {
    this.names = new Set(names);
  }

  isAnonymous(fields: Fields): boolean {
    return !this.#some(fields, fields, () => true);
  }

  /** Whether `next` changes or removes a field that names someone in `previous`. */
  leaves(previous: Fields, next: Fields): boolean {
    return this.#some(previous, next, (one, other) => one !== other);
  }

  /** Whether one field names someone else in each. */
  conflicts(one: Fields, other: Fields): boolean {
    return this.#some(one, other, (person, rival) => rival !== undefined && rival !== person);
  }

  /** Whether `next` is a logout from `previous`, or a login that keeps nothing of who that was. */
  startsOver(previous: Fields, next: Fields): boolean {
    if (this.#some(previous, next, (_, other) => other === undefined)) return true;
    return !this.isAnonymous(next) && !this.#some(previous, next, (one, other) => one === other);
  }

  /** Tests each field that names someone in `first`. */
  #some(first: Fields, second: Fields, test: (one: string, other: string | undefined) => boolean): boolean {
    for (const [name, json] of first) {
      const person = this.names.has(name) ? personIn(json) : undefined;
      if (person === undefined) continue;
      const other = second.get(name);
      if (test(person, other === json ? person : personIn(other))) return true;
    }
    return false;
  }
}
