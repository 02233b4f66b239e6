// Compiled by cache.test.js, and never run.
import { type Cache, createNode, type Frozen, type Key, type Loader } from 'tablemesh';
import { expectTypeOf } from 'vitest';

interface User {
  name: string;
}
declare function byName(name: string): Promise<User>;
declare function byNumber(id: number): Promise<User | undefined>;
declare const either: Key;
const node = createNode();
const users = node.cache<User>('users', { json: true });

// A loader's key is of the kind that was given.
expectTypeOf(await users.fetch('a', (id) => byName(id))).toEqualTypeOf<Frozen<User>>();
expectTypeOf(await users.fetch(1, (id) => byNumber(id))).toEqualTypeOf<Frozen<User> | undefined>();
users.fetch('a', byName);
// @ts-expect-error the key is a number
users.fetch(1, (id) => byName(id));
// @ts-expect-error the key may be a number
users.fetch(either, byName);
// @ts-expect-error the keys are strings
node.cache<User, string>('users').fetch(1, byNumber);

// Loaders that were written for a key of either kind.
declare const loader: Loader<User>;
users.fetch('a', loader);
users.fetch('a', (id: Key) => byName(String(id)));
users.fetch('a', (id) => byName(id as string));
users.fetch('a', (id) => byName(id === 'b' ? 'bob' : `${id}`));
users.fetch('a', (id) => (typeof id === 'number' ? byNumber(id) : byName(id)));
users.fetch(either, (id) => byName(typeof id === 'number' ? id.toFixed() : id.trim()));
users.fetch(JSON.parse('1'), (id) => byNumber(id as number));
node.cache<User, 'a' | 'b'>('users').fetch('a', (id) => byName({ a: 'ann', b: 'bob' }[id === 'b' ? id : 'a']));

export function through<Value, RowKey extends Key>(
  cache: Cache<Value, RowKey>,
  key: RowKey,
  load: Loader<Value, RowKey>,
) {
  return [cache.fetch(key, load), cache.fetch(key, (id, context) => load(id === key ? id : key, context))];
}
export const forwarded = (...parameters: Parameters<typeof users.fetch>) => users.fetch(...parameters);
export const widened: Cache<User> = node.cache<User, string>('users');
export const replaced: Pick<Cache<User>, 'fetch'> = { fetch: async (key: Key) => byName(String(key)) };
