import { rateOf } from './callers.js';

const ACCOUNTS = 10_000;

/**
 * Transfers a second. `transfer(from, to, caller)` moves 1, and an absent account has 0. With `hot`, every transfer is
 * from one account. `balances(keys)` must then sum to 0. member.erl does the same.
 */
export async function timeTransfers({ count, callers, hot }, transfer, balances) {
  const keyOf = (at) => `account:${at}`;
  const [before] = await balances([keyOf(0)]);
  const rate = await rateOf(count, callers, (at) =>
    transfer(keyOf(hot ? 0 : 1 + ((at * 7919) % ACCOUNTS)), keyOf(1 + ((at * 104_729 + 1) % ACCOUNTS)), at % callers),
  );
  const all = await balances(Array.from({ length: 1 + ACCOUNTS }, (_, at) => keyOf(at)));
  if (all.reduce((sum, balance) => sum + balance, 0) !== 0 || all[0] !== before - (hot ? count : 0))
    throw new Error('A transfer was lost, or made in part.');
  return rate;
}
