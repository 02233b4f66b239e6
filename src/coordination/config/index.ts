import { isError, messageOf } from '../../base/error.js';
import { checkArgument, checkOptions, FUNCTION, type Rules, wholeNumber } from '../../base/options.js';
import { DEFAULT_TIMEOUT_MS, WAIT_RULES, type WaitOptions, wait } from '../../base/wait.js';
import type { Packed } from '../../codec/entry.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Frozen } from '../../tables/row-types.js';
import { CONFIG_TABLES } from '../../tables/table/config-eraser.js';
import type { Table } from '../../tables/table/table.js';
import { COORDINATOR, type Coordinator } from '../coordinator.js';
import { ConfigChanges } from './changes.js';
import { ConfigMirror } from './mirror.js';
import { ConfigRows } from './rows.js';
import { CONFIG_KEY } from './tree.js';
import { type Proposal, votersOf } from './votes.js';
import { type ConfigChange, ConfigWatchers } from './watchers.js';

export type { ConfigChange, Coordinator };

/**
 * Vetoes a change by returning `false`, a reason or an error, or by throwing. `value` is `undefined` for a delete, `from` is the
 * node that asks, and `next` is the whole config as it would then be.
 */
export type Validator = (
  key: string,
  value: unknown,
  context: { readonly from: string; readonly next: Readonly<Record<string, unknown>> },
) => unknown;

export interface ConfigOptions {
  /** Asked about every change, from this node or another. */
  validate?: Validator;
  /** Commits the changes, in place of the cluster's own consensus. */
  coordinator?: Coordinator;
}

export interface ChangeOptions extends WaitOptions {
  /** Commits only if `version(key)` is still this. */
  ifVersion?: number;
}

const CHANGE_RULES: Rules<ChangeOptions> = { ...WAIT_RULES, ifVersion: wholeNumber(0) };

function reasonOf(thrown: unknown): string {
  try {
    return String(messageOf(thrown));
  } catch {
    return 'its validate threw something that cannot be printed.';
  }
}

/** Settings that every node reads locally, and that change only if the nodes agree. */
export class Config {
  /** To read and watch. The layout of its rows is no promise. */
  readonly table: Table<unknown, string>;
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #rows: ConfigRows;
  readonly #changes: ConfigChanges;
  readonly #mirror: ConfigMirror | undefined;
  readonly #decoder = new ValueDecoder();
  #watchers: ConfigWatchers | undefined;

  constructor(node: TablemeshNode, options?: ConfigOptions) {
    this.#host = hostOf(node, 'Config');
    const { validate, coordinator } = checkOptions('Config', options, { validate: FUNCTION, coordinator: COORDINATOR });
    this.#node = node;
    // A coordinator's versions do not compare with ours, and it is the coordinator that is backed up, not the copy.
    this.#rows = new ConfigRows(this.#host, coordinator ? CONFIG_TABLES.mirrored : CONFIG_TABLES.own);
    this.#mirror = coordinator && new ConfigMirror(node, this.#rows.table, coordinator.settings(this.#host));
    this.#changes = new ConfigChanges(node, this.#rows, this.#mirror);
    this.table = this.#rows.table as Table<unknown, string>;
    if (!coordinator) this.#host.group.want();
    if (validate) votersOf(node).add((proposal, from) => this.#vote(validate, proposal, from));
  }

  /** What `key` holds, with all that was set below it. Without a key, the whole config. */
  get<Value = unknown>(key?: string): Frozen<Value> | undefined {
    if (key === undefined) return (this.#rows.value('') ?? {}) as Frozen<Value>;
    checkArgument('get', 'the key', key, CONFIG_KEY);
    return this.#rows.value(key) as Frozen<Value> | undefined;
  }

  /** That of the last change to `key`, or to a key above or below it. 0 if there was none. */
  version(key: string): number {
    checkArgument('version', 'the key', key, CONFIG_KEY);
    return this.#rows.version(key);
  }

  /** Replaces what `key` holds. Only after `TIMEOUT`, `ABORTED` or `CLOSED` can a rejected change take effect. */
  async set(key: string, value: unknown, options?: ChangeOptions): Promise<{ version: number }> {
    checkArgument('set', 'the key', key, CONFIG_KEY);
    return this.#change('set', key, this.#host.encoder.encode(value, 'config', key), options);
  }

  /** Removes `key` and all below it, on the terms of {@link set}. */
  async delete(key: string, options?: ChangeOptions): Promise<{ version: number }> {
    checkArgument('delete', 'the key', key, CONFIG_KEY);
    return this.#change('delete', key, undefined, options);
  }

  /** Waits until this node holds every change that the coordinator, or without one the online peers, held. */
  async catchUp(options?: WaitOptions): Promise<void> {
    const { timeoutMs = DEFAULT_TIMEOUT_MS, signal } = checkOptions('catchUp', options, WAIT_RULES);
    const mirror = this.#mirror;
    if (!mirror) return this.#node.catchUp(options);
    this.#host.life.checkOpen();
    const advice = (): string => 'The coordinator has not answered.';
    await wait<void>(
      'catchUp',
      { timeoutMs, signal },
      (resolve, reject) => {
        mirror.refresh().then(resolve, reject);
        return undefined;
      },
      advice,
    );
  }

  /** Calls `listener` when what `key` holds changes; `''` watches all. Returns a function that stops it. */
  watch(key: string, listener: (change: ConfigChange) => unknown): () => void {
    if (key !== '') checkArgument('watch', 'the key', key, CONFIG_KEY);
    checkArgument('watch', 'the listener', listener, FUNCTION);
    this.#host.life.checkOpen();
    this.#watchers ??= new ConfigWatchers(this.#host, this.#rows);
    return this.#watchers.add(key, listener);
  }

  async #change(
    call: string,
    key: string,
    packed: Packed | undefined,
    options: ChangeOptions | undefined,
  ): Promise<{ version: number }> {
    const { ifVersion, timeoutMs = DEFAULT_TIMEOUT_MS, signal } = checkOptions(call, options, CHANGE_RULES);
    this.#host.life.checkOpen();
    const change = { key, value: packed && this.#decoder.frozen(packed), packed, ifVersion };
    // The row is a little larger and deeper than its value, and must be known to fit before anything is committed.
    this.#host.encoder.encode({ key, value: change.value, version: Number.MAX_VALUE, rewinds: false }, 'config', key);
    return { version: await this.#changes.make(call, change, timeoutMs, signal) };
  }

  async #vote(validate: Validator, { key, value, base }: Proposal, from: string): Promise<string | undefined> {
    try {
      const rows = this.#rows;
      if (rows.latest < base) await this.#host.waits.catchUpBriefly(this.#host.settings.heartbeatMs);
      let next: Record<string, unknown> | undefined;
      const verdict = await validate(key, value, {
        from,
        // It costs as much as the whole config, so only a validator that reads it pays.
        get next() {
          next ??= (rows.after(key, value) ?? {}) as Record<string, unknown>;
          return next;
        },
      });
      if (typeof verdict === 'string') return verdict;
      if (isError(verdict)) return messageOf(verdict);
      return verdict === false ? 'its validate returned false.' : undefined;
    } catch (error) {
      return reasonOf(error);
    }
  }
}
