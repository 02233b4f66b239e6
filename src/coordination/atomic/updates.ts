import { TablemeshError } from '../../base/error.js';
import type { Runtime } from '../../base/runtime.js';
import type { WaitOptions } from '../../base/wait.js';
import type { Key, Packed } from '../../codec/entry.js';
import { describeRow } from '../../codec/key.js';
import type { Caller, Operation } from '../../consensus/caller.js';
import { type Reading, rowId } from '../../consensus/machine/calls.js';
import { TURN_MS } from '../../consensus/machine/turns.js';

export interface Update {
  readonly table: string;
  readonly key: Key;
  readonly ttlMs: number;
  next(old: Packed | undefined): Promise<Packed | undefined>;
}

/** Between two tries while it is another node's turn. */
const PAUSE_MS = 1;

/** This node's calls of `update`: each reads the row, and has it swapped unless it has changed since. */
export class Updates {
  readonly #caller: Caller;
  readonly #runtime: Runtime;
  /** By row, the last of them. They go one by one, or each would run again for every other. */
  readonly #last = new Map<string, Promise<unknown>>();

  constructor(caller: Caller, runtime: Runtime) {
    this.#caller = caller;
    this.#runtime = runtime;
  }

  run(update: Update, options: WaitOptions): Promise<Packed | undefined> {
    const id = rowId(update.table, update.key);
    const earlier = this.#last.get(id);
    const updated = this.#caller.run('update', options, async (operation) => {
      await earlier;
      return this.#swap(update, operation);
    });
    const over: Promise<unknown> = Promise.allSettled([earlier, updated]).then(
      () => this.#last.get(id) === over && this.#last.delete(id),
    );
    this.#last.set(id, over);
    return updated;
  }

  async #swap({ table, key, ttlMs, next }: Update, operation: Operation): Promise<Packed | undefined> {
    let [old, version] = (await this.#caller.send(['get', table, key], operation)) as Reading;
    let isInLine = false;
    try {
      for (let value = await next(old); value !== old; ) {
        const tried = version;
        const answer = await this.#caller.send(['swap', table, key, value, ttlMs, tried], operation);
        isInLine = answer !== true;
        if (!isInLine) return value;
        operation.excuse = () => conflict(table, key);
        [old, version] = answer as Reading;
        if (version === tried) await new Promise<void>((resolve) => this.#runtime.after(PAUSE_MS, resolve));
        else value = await next(old);
      }
      return old;
    } finally {
      const brief = { endsAt: this.#runtime.monotonic() + TURN_MS, isOver: false, inDoubt: false };
      if (isInLine) this.#caller.send(['pass', table, key], brief).catch(() => {});
    }
  }
}

function conflict(table: string, key: Key): TablemeshError {
  const message = `Others kept changing ${describeRow(table, key)} until update timed out. It changed nothing.`;
  return new TablemeshError('VERSION_CONFLICT', message);
}
