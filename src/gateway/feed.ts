import type { Cancel } from '../base/runtime.js';
import type { Key, Packed } from '../codec/entry.js';
import { timeOf } from '../codec/lifetime.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import type { Store } from '../replica/store.js';
import { type Call, PAGE_BYTES } from './call.js';
import type { RowChange } from './protocol.js';

/** What a change costs beside its key and value. */
const CHANGE_BYTES = 64;

type Pending =
  | readonly [cause: 'set' | 'touch' | 'delete' | 'expire', key: Key, value: Packed | undefined]
  | readonly [cause: 'clear', kept: Key[], value?: undefined];

function sizeOf([, key, value]: Pending): number {
  return CHANGE_BYTES + String(key).length + (value?.length ?? 0);
}

/**
 * Sends a mirror the rows of a table, or one of them, and from the start each change. All go in one order. A table that
 * is missing is not made, since that would fix its type.
 */
export async function feed(
  call: Call,
  found: LastWriteStore | undefined,
  only: Key | undefined,
  onceMade: (made: (store: Store) => void) => Cancel,
): Promise<never> {
  let store = found as LastWriteStore;
  let pending: Pending[] = [];
  // A row's deadline is not yet set when an observer hears of it.
  const deadlineOf = (key: Key): number => {
    const slot = store.rows.get(key);
    return slot === undefined ? 0 : timeOf(store.deadlineAt(slot));
  };
  const write = (): void => {
    const changes = pending;
    pending = [];
    for (let at = 0; at < changes.length; ) {
      const page: RowChange[] = [];
      const values: Packed[] = [];
      for (let bytes = 0; at < changes.length && bytes < PAGE_BYTES; at++) {
        const change = changes[at];
        page.push(change[0] === 'clear' ? ['clear', change[1]] : [change[0], change[1], deadlineOf(change[1])]);
        if (change[2] !== undefined) values.push(change[2]);
        bytes += sizeOf(change);
      }
      call.emit(['changes', page], values);
    }
  };
  const add = (change: Pending): number => {
    const bytes = sizeOf(change);
    if (call.client.owe(write, bytes)) pending.push(change);
    return bytes;
  };
  const keys = (): Iterable<Key> => (only === undefined ? store.rows.keys() : [only]);
  const observe = (): Cancel =>
    store.observe(
      (cause, key, _, next) => {
        if (cause !== 'evict' && (only === undefined || key === only)) add([cause, key, next]);
      },
      () => add(['clear', [...keys()].filter((key) => store.rows.get(key) !== undefined)]),
    );
  let stop = found
    ? observe()
    : onceMade((made) => {
        store = made as LastWriteStore;
        stop = observe();
      });
  const endless = call.endless(() => stop());
  await call.inSteps(found ? keys() : [], (key) => {
    const slot = store.slotOf(key);
    return slot < 0 ? 0 : add(['set', key, store.contentAt(slot)]);
  });
  call.emit(['whole']);
  return endless;
}
