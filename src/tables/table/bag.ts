import { TablemeshError } from '../../base/error.js';
import { isKey, type Key } from '../../codec/entry.js';
import { checkKey } from '../../codec/key.js';
import type { TableHost } from '../host.js';
import type { RowOptions } from './options.js';
import type { Table } from './table.js';

export interface BagOptions {
  /** The default for `add`. */
  ttlMs?: number;
}

/** The key of a member's row. */
export function pairOf<BagKey extends Key, Member extends Key>(
  bag: string,
  key: BagKey,
  member: Member,
): [BagKey, Member] {
  checkKey(bag, key);
  if (isKey(member)) return [key, member];
  throw new TablemeshError(
    'INVALID_KEY',
    `A member of ${bag} must be a string or a finite number. To keep more of each, use a table with array keys.`,
  );
}

/** A set of members under each key. Each member is a row of its own, so what nodes add at the same time all stays. */
export class Bag<Member extends Key = Key, BagKey extends Key = Key> {
  readonly name: string;
  /** To watch, count, clear or dump. Each row is `true`, under `[key, member]`. */
  readonly table: Table<true, readonly [BagKey, Member]>;
  readonly #host: TableHost;

  /** @internal */
  constructor(table: Table<true, readonly [BagKey, Member]>, host: TableHost) {
    this.name = table.name;
    this.table = table;
    this.#host = host;
  }

  /** A member that is there already gets the new lifetime. */
  add(key: BagKey, member: Member, options?: RowOptions): this {
    this.table.set(pairOf(this.name, key, member), true, options);
    return this;
  }

  /** The members in order: numbers, then strings. */
  get(key: BagKey): Member[] {
    return Array.from(this.table.keysUnder([checkKey(this.name, key)]), ([, member]) => member);
  }

  /** Whether the key has that member, or with none given, any. */
  has(key: BagKey, ...member: [] | [member: Member]): boolean {
    if (member.length > 0) return this.table.has(pairOf(this.name, key, member[0] as Member));
    return !this.table.keysUnder([checkKey(this.name, key)]).next().done;
  }

  /** Deletes that member, or with none given, all that this node holds. Returns whether there was any. */
  delete(key: BagKey, ...member: [] | [member: Member]): boolean {
    if (member.length > 0) return this.table.delete(pairOf(this.name, key, member[0] as Member));
    this.#host.checkJoined('delete');
    const members = this.get(key);
    for (const one of members) this.table.delete([key, one]);
    return members.length > 0;
  }
}
