import type { Runtime } from '../../../base/runtime.js';
import { deadlineIn } from '../../deadline.js';
import type { Count, Windows } from './windows.js';

/** What becomes of a client with more than `limit` hits. */
export type Penalty = { readonly limit: number } & (
  | { readonly type: 'renew' | 'backoff' }
  | { readonly type: 'block'; readonly key: string; readonly blockMs: number }
);

/** All that one call of a framework does to one client's count. It is plain data, so that one trip takes it whole. */
export type Operation = { readonly key: string } & (
  | { readonly type: 'get' | 'reset' }
  | { readonly type: 'add'; readonly amount: number }
  | { readonly type: 'hit'; readonly windowMs: number; readonly penalty?: Penalty }
);

export interface OperationResult {
  /** Absent if the client has no window. */
  readonly count?: Count;
  readonly block?: Count;
  /** What the operation added to the count. */
  readonly added: number;
}

/** On counters, it has counted by the time that it returns its promise, so calls take effect in their order. */
export async function perform(windows: Windows, operation: Operation, runtime: Runtime): Promise<OperationResult> {
  const { key } = operation;
  switch (operation.type) {
    case 'get':
      return { count: await windows.get(key), added: 0 };
    case 'reset':
      await windows.reset(key);
      return { added: 0 };
    case 'add': {
      const added = (await windows.add(key, operation.amount)) ? operation.amount : 0;
      return { count: await windows.get(key), added };
    }
    case 'hit': {
      const { windowMs, penalty } = operation;
      if (penalty?.type === 'block') return hitOrBlock(windows, key, windowMs, penalty);
      const count = await windows.increment(key, windowMs);
      const { total } = count;
      if (!penalty || total === 1 || total <= penalty.limit) return { count, added: 1 };
      const factor = penalty.type === 'renew' ? 1 : 2 ** (total - penalty.limit - 1);
      const deadline = deadlineIn(runtime, Math.min(windowMs * factor, Number.MAX_SAFE_INTEGER));
      await windows.endAt(key, deadline);
      return { count: { total, deadline }, added: 1 };
    }
  }
}

/** The count ends with the block, whether that is before or after the window's end, so the client then starts anew. */
async function hitOrBlock(
  windows: Windows,
  key: string,
  windowMs: number,
  penalty: Penalty & { type: 'block' },
): Promise<OperationResult> {
  let [count, block] = await Promise.all([windows.increment(key, windowMs), windows.get(penalty.key)]);
  if (!block && count.total > penalty.limit) block = await windows.increment(penalty.key, penalty.blockMs);
  if (block && block.deadline !== count.deadline) {
    await windows.endAt(key, block.deadline);
    count = { total: count.total, deadline: block.deadline };
  }
  return { count, block, added: 1 };
}
