// Compiled by types.test.js, and never run.
import { type } from 'arktype';
import { createNode, type Frozen, type Table } from 'tablemesh';
import { Atomic } from 'tablemesh/atomic';
import { type ClientTable, connect } from 'tablemesh/client';
import { Services } from 'tablemesh/services';
import * as v from 'valibot';
import { expectTypeOf } from 'vitest';
import { z } from 'zod';

const node = createNode();
const client = await connect();

// Schemas
const Player = z.object({ id: z.string(), points: z.number(), pos: z.object({ zone: z.number() }) });
type Player = z.infer<typeof Player>;
const players = node.table('players', {
  key: 'id',
  schema: Player,
  upgrade: (old) => ({ ...old, points: old.points ?? 0 }),
  indexes: ['pos.zone', { field: 'points', ordered: true }],
});
expectTypeOf(players).toEqualTypeOf<Table<Player, string>>();
expectTypeOf(client.table('players', { key: 'id', schema: Player })).toEqualTypeOf<ClientTable<Player, string>>();
expectTypeOf(node.table('t', { schema: v.object({ n: v.number() }) }).get(1)?.n).toEqualTypeOf<number | undefined>();
expectTypeOf(node.table('t', { schema: type({ n: 'number' }) }).get(1)?.n).toEqualTypeOf<number | undefined>();
node.table('t', {
  schema: Player,
  upgrade: (old: Player | { id: string }) => ('pos' in old ? old : { ...old, points: 0, pos: { zone: 0 } }),
});
node.table<Player>('t', { upgrade: (old: Player | { id: string }) => ({ points: 0, pos: { zone: 0 }, ...old }) });
// @ts-expect-error no such field
node.table('t', { schema: Player, key: 'name' });
// @ts-expect-error no such path
node.table('t', { schema: Player, indexes: ['pos.x'] });
// @ts-expect-error not the schema's shape
node.table('t', { schema: Player, upgrade: () => ({ id: 1 }) });
// @ts-expect-error not the table's type
node.table<{ other: string }, string>('t', { schema: Player });
// @ts-expect-error a field is missing
players.insert({ id: 'ann' });

// Array keys and bags
const events = node.table<string, [user: string, at: number]>('events');
events.set(['ann', 17], 'login', { ephemeral: true }).range({ prefix: ['ann'], from: ['ann', 3] });
expectTypeOf(events.first()).toEqualTypeOf<[user: string, at: number] | undefined>();
await new Atomic(node).get(events, ['ann', 17]);
// @ts-expect-error the parts are swapped
events.get([17, 'ann']);
node.table('t', { key: 'id', schema: z.object({ id: z.tuple([z.string(), z.number()]) }) }).get(['ann', 17]);
expectTypeOf(node.bag<string>('rooms').add('lobby', 'ann').get('lobby')).toEqualTypeOf<string[]>();
expectTypeOf(client.bag<string>('rooms').get('lobby')).toEqualTypeOf<Promise<string[]>>();
// @ts-expect-error it may be undefined
node.bag<string>('rooms').delete('lobby', process.env.USER);

// Services and channels
interface Api {
  rank(request: { id: string }): Promise<number | undefined>;
  top(): Player[];
  moved: { id: string; zone: number };
}
const services = new Services<Api>(node);
await services.register('rank', ({ id }) => players.rank(id, { by: 'points' }));
await services.register('top', async () => players.range({ by: 'points' }));
expectTypeOf(await services.call('rank', { id: 'ann' }, { key: 'ann' })).toEqualTypeOf<number | undefined>();
expectTypeOf(await new Services<Api>(client).call('top')).toEqualTypeOf<Player[]>();
// @ts-expect-error no such service
await services.call('ranks', { id: 'ann' });
// @ts-expect-error no request
await services.call('rank');
// @ts-expect-error another request
services.cast('rank', { id: 1 });
// @ts-expect-error another reply
await services.register('rank', () => 'first');
expectTypeOf(await new Services(node).call<Frozen<Player>>('any', 1)).toEqualTypeOf<Frozen<Player>>();

const channels = node.channels.typed<Api>();
channels.subscribe('moved', ({ zone }) => expectTypeOf(zone).toBeNumber());
channels.handle('rank', ({ id }) => id.length);
expectTypeOf(await channels.request('a', 'top')).toEqualTypeOf<Player[]>();
await client.channels.typed<Api>().publish('moved', { id: 'ann', zone: 1 });
// @ts-expect-error another message
channels.publish('moved', { id: 'ann' });
// @ts-expect-error that is a request
await client.channels.typed<Api>().subscribe('rank', () => {});
