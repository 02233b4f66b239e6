import { RESERVED_LIVE } from '../base/limits.js';
import type { Cancel } from '../base/runtime.js';
import { hostOf, type NodeHost } from '../node/host.js';
import type { TablemeshNode } from '../node/node.js';
import type { Table } from '../tables/table/table.js';

/** The run of a node that a row describes. */
export interface Owner {
  readonly nodeId: string;
  readonly node: string;
}

export interface LiveOptions {
  /** Rows of a run that has been offline for this long are deleted. */
  readonly forgetAfterMs: number;
  /** Keeps the rows of a run even when a later run of the same name is online. */
  readonly keepReplaced?: boolean;
  readonly indexes?: readonly string[];
  /** These rows changed, or with `undefined` a node came or went. Called once for all that happen together. */
  changed(keys: ReadonlySet<string> | undefined): void;
}

export const FORGET_AFTER_MS = 600_000;

/**
 * A table in which each row belongs to one run of one node. Any node deletes the rows of a run that is gone; a run
 * that was only cut off sees that when it returns, and writes them again.
 */
export class LiveRows<Fields extends object> {
  readonly table: Table<Fields & Owner, string>;
  readonly #node: TablemeshNode;
  readonly #options: LiveOptions;
  readonly #host: NodeHost;
  /** What this node has put, by key. */
  readonly #own: Map<string, Fields & Owner>;
  /** By node id, on the monotonic clock. */
  #offlineSince = new Map<string, number>();
  #cancelSweep: Cancel | undefined;
  /** What `changed` is about to be told. */
  #news: { keys: Set<string> | undefined } | undefined;

  constructor(node: TablemeshNode, name: string, options: LiveOptions) {
    this.#host = hostOf(node);
    this.#node = node;
    this.#options = options;
    this.#own = this.#host.shared(`own rows of ${name}`, () => new Map());
    this.table = this.#host.tables.table(`${RESERVED_LIVE}${name}`, { indexes: options.indexes as never });
    this.table.watch(({ type, key }) => {
      const own = type !== 'set' && this.#open && !this.table.has(key) && this.#own.get(key);
      if (own) this.table.set(key, own);
      this.#notice(key);
    });
    node.on('nodeup', () => {
      this.#sweep();
      this.#notice();
    });
    node.on('nodedown', () => this.#notice());
    node.on('close', () => this.#cancelSweep?.());
    this.#sweep();
  }

  get #open(): boolean {
    return !this.#host.life.closing;
  }

  /** By node name, without the rows of runs that a restart has replaced. */
  all(pattern?: Partial<Fields>): (Fields & Owner)[] {
    const rows = (pattern ? this.table.match(pattern as never) : this.table.toArray()) as (Fields & Owner)[];
    return rows.filter((row) => !this.#isReplaced(row)).sort(byOwner);
  }

  /** A row of this node. `item` tells them apart, where it has several. */
  own(item = ''): (Fields & Owner) | undefined {
    return this.#own.get(this.#key(item));
  }

  /** Writes a row of this node, or with `undefined` deletes it. */
  put(fields: Fields | undefined, item = ''): void {
    const key = this.#key(item);
    if (fields === undefined) {
      if (this.#own.delete(key) && this.#open) this.table.delete(key);
      return;
    }
    this.table.set(key, { ...fields, nodeId: this.#node.id, node: this.#node.name });
    const stored = this.table.get(key);
    if (stored) this.#own.set(key, stored as Fields & Owner);
  }

  #key(item: string): string {
    return item === '' ? this.#node.id : `${this.#node.id}/${item}`;
  }

  #isReplaced({ node, nodeId }: Owner): boolean {
    if (this.#options.keepReplaced || this.#node.isOnline(nodeId)) return false;
    return node === this.#node.name || this.#host.peers?.has(node) === true;
  }

  #notice(key?: string): void {
    const news = this.#news ?? { keys: new Set<string>() };
    if (key === undefined) news.keys = undefined;
    else news.keys?.add(key);
    if (this.#news) return;
    this.#news = news;
    queueMicrotask(() => {
      this.#news = undefined;
      if (this.#open) this.#host.log.guard('A service', () => this.#options.changed(news.keys));
    });
  }

  /** Not done on each change: a run that is alive behind a broken link answers a delete with a write. */
  #sweep(): void {
    if (!this.#open) return;
    const { runtime } = this.#host;
    const now = runtime.monotonic();
    const offlineSince = new Map<string, number>();
    for (const [key, row] of [...this.table] as [string, Owner][]) {
      if (this.#node.isOnline(row.nodeId)) continue;
      const since = this.#offlineSince.get(row.nodeId) ?? now;
      if (this.#isReplaced(row) || now - since >= this.#options.forgetAfterMs) this.table.delete(key);
      else offlineSince.set(row.nodeId, since);
    }
    this.#offlineSince = offlineSince;
    this.#cancelSweep?.();
    const everyMs = Math.min(this.#host.settings.heartbeatMs, this.#options.forgetAfterMs);
    this.#cancelSweep = runtime.after(everyMs, () => this.#host.log.guard('A service', () => this.#sweep()));
  }
}

export function byOwner(one: Owner, other: Owner): number {
  return compareText(one.node, other.node) || compareText(one.nodeId, other.nodeId);
}

/** The same order on every node, whatever its locale. */
export function compareText(one: string, other: string): number {
  return one < other ? -1 : one > other ? 1 : 0;
}
