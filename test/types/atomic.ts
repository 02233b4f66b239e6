import { createNode } from 'tablemesh';
import { Atomic } from 'tablemesh/atomic';
import { connect } from 'tablemesh/client';
import { Tasks } from 'tablemesh/tasks';
import { expectTypeOf } from 'vitest';

const node = createNode();
const atomic = new Atomic(node);
const accounts = node.table<number, string>('accounts');
const remote = (await connect()).table<{ tags: string[] }>('users');

const left = await atomic.transaction(async (tx) => {
  expectTypeOf(await tx.get(remote, 'ann')).toEqualTypeOf<{ readonly tags: readonly string[] } | undefined>();
  // @ts-expect-error A balance is a number.
  tx.set(accounts, 'ann', '5');
  // @ts-expect-error Its keys are text.
  tx.delete(accounts, 5);
  return tx.get(accounts, 'ann');
});
expectTypeOf(left).toEqualTypeOf<number | undefined>();

const tried = await atomic.tryLock('report', async () => 'done', { permits: 4 });
if (tried.acquired) expectTypeOf(tried.value).toEqualTypeOf<string>();

new Tasks(node).schedule('invoices', '0 3 * * *', ({ scheduledAt, fencingToken }) => {
  expectTypeOf([scheduledAt, fencingToken] as const).toEqualTypeOf<readonly [Date, number]>();
});
