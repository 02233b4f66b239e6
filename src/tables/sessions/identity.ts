import { hasId, isSamePerson, namesSomeone } from './person.js';

/** A session's top-level fields, each as JSON. */
export type SessionFields = ReadonlyMap<string, string>;

/** These hold the user, or the user's id. */
const USERS = ['user', 'userId', 'userID', 'userid', 'user_id', 'uid', 'passport', 'currentUser', 'principal'];
/** These stand for the user where nothing else does. Beside one of the above they are details, which a user may edit. */
const LABELS = ['username', 'userName', 'email'];

/** The top-level fields that say whose a session is, unless the store is told others. */
const DEFAULT_IDENTITY: readonly string[] = [
  ...USERS,
  ...LABELS,
  'identity',
  'account',
  'accountId',
  'account_id',
  'customer',
  'customerId',
  'member',
  'memberId',
  'adminId',
  'loggedIn',
  'isLoggedIn',
  'authenticated',
  'isAuthenticated',
];

/** From 11.2 on, `@fastify/session` keeps a session's id when it regenerates it, and tells the new one by this field. */
export const GENERATION = '__fastifySessionMetadata';

function isRegenerated(one: SessionFields, other: SessionFields): boolean {
  return one.get(GENERATION) !== other.get(GENERATION);
}

/** Who a field names in the second of two sessions, given that it names someone in the first. */
type Successor = 'same' | 'other' | 'nobody';

/** Compares sessions by their identity fields. One that was regenerated is someone else's, whatever those say. */
export class Identity {
  readonly names: ReadonlySet<string>;
  readonly #labels: readonly string[];

  constructor(names: readonly string[] = DEFAULT_IDENTITY) {
    this.names = new Set(names);
    this.#labels = names === DEFAULT_IDENTITY ? LABELS : [];
  }

  /** Whether another value of this field would make the session someone else's. `jsonOf` gives its other fields. */
  decides(name: string, jsonOf: (name: string) => string | null | undefined): boolean {
    return this.names.has(name) && !(this.#labels.includes(name) && USERS.some((it) => namesSomeone(jsonOf(it))));
  }

  isAnonymous(fields: SessionFields): boolean {
    return !this.#some(fields, fields, () => true);
  }

  /** Whether `next` changes or removes a field that names someone in `previous`. */
  leaves(previous: SessionFields, next: SessionFields): boolean {
    return isRegenerated(previous, next) || this.#some(previous, next, (successor) => successor !== 'same');
  }

  /** Whether one field names someone else in each. */
  conflicts(one: SessionFields, other: SessionFields): boolean {
    return isRegenerated(one, other) || this.#some(one, other, (successor) => successor === 'other');
  }

  /** Whether `next` is a logout from `previous`, or a login that keeps nothing of who that was. */
  startsOver(previous: SessionFields, next: SessionFields): boolean {
    if (isRegenerated(previous, next) || this.#some(previous, next, (successor) => successor === 'nobody')) return true;
    return !this.isAnonymous(next) && !this.#some(previous, next, (successor) => successor === 'same');
  }

  /** A field whose change counts as a change of user only because its object has no id to tell by. */
  unsure(previous: SessionFields, next: SessionFields): string | undefined {
    for (const [name, json] of previous) {
      if (this.#successor(name, previous, next) === 'other' && !hasId(json)) return name;
    }
    return undefined;
  }

  #some(first: SessionFields, second: SessionFields, test: (successor: Successor) => boolean): boolean {
    for (const name of first.keys()) {
      const successor = this.#successor(name, first, second);
      if (successor && test(successor)) return true;
    }
    return false;
  }

  #successor(name: string, first: SessionFields, second: SessionFields): Successor | undefined {
    if (!this.names.has(name)) return undefined;
    const [one, other] = [first.get(name), second.get(name)];
    if (!namesSomeone(one)) return undefined;
    if (one === other) return 'same';
    if (!namesSomeone(other)) return 'nobody';
    if (isSamePerson(one as string, other as string)) return 'same';
    return this.decides(name, (it) => first.get(it)) ? 'other' : undefined;
  }
}
