// Compiled by types.test.js, and never run.
import {
  ABSENT,
  ANY,
  type Change,
  createNode,
  type ErrorCode,
  type Frozen,
  inspectFile,
  TablemeshError,
} from 'tablemesh';
import { expectTypeOf } from 'vitest';

interface User {
  email: string;
  role: 'admin' | 'user';
  tags: string[];
  address: { city: string; zip: number };
  seenAt?: Date;
  grants: Map<string, { until: number }>;
}
type Row = Frozen<User>;
type Json = string | number | boolean | null | Json[] | { [name: string]: Json };

declare const user: User;
const node = createNode();
const users = node.table<User>('users', { key: 'email', indexes: ['role'] });

// Options
// @ts-expect-error no such field
node.table<User>('users', { key: 'mail' });
// @ts-expect-error no such field
node.table<User>('users', { indexes: ['rol'] });
// @ts-expect-error a position is for tuples
node.table<User>('users', { key: 0 });
// @ts-expect-error no such option
node.table<User>('users', { ttl: 5 });
expectTypeOf(node.table('untyped', { key: 'id' }).get(1)).toBeUnknown();

// Reads
expectTypeOf(users.get('ann')).toEqualTypeOf<Row | undefined>();
expectTypeOf(users.take('ann')).toEqualTypeOf<Row | undefined>();
expectTypeOf(users.match({ role: 'admin' })).toEqualTypeOf<Row[]>();
expectTypeOf(users.select(({ address }) => address.zip > 0)).toEqualTypeOf<Row[]>();
expectTypeOf(node.table<boolean>('flags').get('beta')).toEqualTypeOf<boolean | undefined>();
const [row] = users.toArray();
expectTypeOf(row.seenAt).toEqualTypeOf<Date | undefined>();
// @ts-expect-error read-only
row.address.city = 'Oslo';
// @ts-expect-error read-only
row.tags.push('new');
// @ts-expect-error read-only
row.grants.clear();

// Writes
users.insert([user, row, { ...row, role: 'user' }]);
users.update('ann', (old) => {
  expectTypeOf(old).toEqualTypeOf<User | undefined>();
  old?.tags.push('new');
  return old;
});
const edited = users.edit('ann', (draft) => {
  expectTypeOf(draft).toEqualTypeOf<User>();
  draft.address.zip++;
});
expectTypeOf(edited).toEqualTypeOf<Row | undefined>();
users.edit('ann', (draft) => draft.tags.push('new'));
users.edit('ann', (draft) => draft.role === 'admin' && draft.tags.pop());
users.edit('ann', (draft) => Object.assign(draft, JSON.parse('{}')));
// @ts-expect-error an edit cannot wait
users.edit('ann', async (draft) => draft.tags.push('new'));
// @ts-expect-error fields are missing
users.insert({ email: 'ann' });
// @ts-expect-error an async change returns a promise
users.update('ann', async (old) => old);
const documents = node.table<Json>('documents');
documents.set('copy', documents.get('original') ?? { nested: [1, null] });
documents.match({ nested: [1, ANY] });

// Keys
const byNumber = node.table<string, number>('names', { ordered: true });
expectTypeOf([...byNumber]).toEqualTypeOf<[number, string][]>();
expectTypeOf(byNumber.first()).toEqualTypeOf<number | undefined>();
// @ts-expect-error the keys are numbers
byNumber.range({ from: 'a' });
// @ts-expect-error a key is a string or a number
users.get(true);

// Patterns
users.match({ role: ANY, address: { city: 'Oslo', zip: ANY }, tags: row.tags });
users.match({ seenAt: ABSENT });
// @ts-expect-error ABSENT is for a field
users.match(ABSENT);
// @ts-expect-error a predicate cannot wait
users.select(async () => false);
users.select(({ tags }) => tags.length > 0 && JSON.parse(tags[0]));
// @ts-expect-error no such field
users.match({ name: 'ann' });
// @ts-expect-error no such role
users.count({ role: 'root' });
// @ts-expect-error a nested part is compared whole
users.matchDelete({ address: { city: 'Oslo' } });
const tuples = node.table<[name: string, age: number]>('tuples', { key: 0, indexes: [1] });
tuples.insert([['ann', 30]]);
expectTypeOf(tuples.get('ann')).toEqualTypeOf<readonly [name: string, age: number] | undefined>();
tuples.match([ANY, 30]);
tuples.match({ 1: 30 });
// @ts-expect-error the age is a number
tuples.match({ 1: 'thirty' });
// @ts-expect-error the age is a number
tuples.match([ANY, 'thirty']);

// Listeners
users.watch((change) => {
  expectTypeOf(change).toEqualTypeOf<Change<User>>();
  if (change.type === 'set') expectTypeOf(change.value).toEqualTypeOf<Row>();
  else expectTypeOf(change.previous).toEqualTypeOf<Row>();
});
users.on('conflict', ({ lost }) => expectTypeOf(lost).toEqualTypeOf<Row | undefined>());
// @ts-expect-error no such event
users.on('change', () => {});

// Files and errors
expectTypeOf(await users.dump('file')).toEqualTypeOf<{ rows: number; bytes: number }>();
expectTypeOf((await inspectFile('file')).tables[0].rows).toBeNumber();
await node.dump('file', { allowStale: true });
expectTypeOf((await node.restore('file', { tables: ['users'] })).leftOut).toEqualTypeOf<string[]>();
// @ts-expect-error a table restores itself
await users.restore('file', { tables: ['users'] });
// @ts-expect-error no such mode
await users.restore('file', { mode: 'merge' });
expectTypeOf(new TablemeshError('CLOSED', '').code).toEqualTypeOf<ErrorCode>();
// @ts-expect-error internals are stripped
node.parts;

// Paths and ordered indexes
const ranked = node.table<User>('ranked', { indexes: ['address.city', { field: 'address.zip', ordered: true }] });
// @ts-expect-error no such path
node.table<User>('ranked', { indexes: ['address.town'] });
// @ts-expect-error no such field
node.table<User>('ranked', { indexes: [{ field: 'zip', ordered: true }] });
ranked.match({ 'address.zip': 7, role: 'admin' });
// @ts-expect-error a number
ranked.match({ 'address.zip': '7' });
// @ts-expect-error no such path
ranked.match({ 'address.town': 'Oslo' });
// @ts-expect-error no such field
ranked.rank('ann', { by: 'zip' });
expectTypeOf(ranked.range({ by: 'address.zip', from: 1, limit: 10 })).toEqualTypeOf<Row[]>();
expectTypeOf(ranked.rank('ann', { by: 'address.zip' })).toEqualTypeOf<number | undefined>();
expectTypeOf(ranked.page().entries[0][1]).toEqualTypeOf<Row>();
declare const searched: import('tablemesh').Table<{ team: string; meta: Record<string, string>; extra: Json }>;
interface Filter {
  team: string;
}
searched.match({ team: 'a' } as Filter);
ranked.page({ after: new URLSearchParams().get('after') });
