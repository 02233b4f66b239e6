import type { Key } from '../codec/entry.js';
import { checkKey } from '../codec/key.js';
import type { WriteOptions } from '../tables/deadline.js';
import { pairOf } from '../tables/table/bag.js';
import type { ClientTable } from './table.js';

/** A bag that the members hold. It has the calls of a node's bag, each a promise. */
export class ClientBag<Member extends Key = Key, BagKey extends Key = Key> {
  readonly name: string;
  /** To watch, count or clear. Each row is `true`, under `[key, member]`. */
  readonly table: ClientTable<true, readonly [BagKey, Member]>;

  /** @internal */
  constructor(table: ClientTable<true, readonly [BagKey, Member]>) {
    this.name = table.name;
    this.table = table;
  }

  /** A member that is there already gets the new lifetime. */
  async add(key: BagKey, member: Member, options?: WriteOptions): Promise<void> {
    await this.table.set(pairOf(this.name, key, member), true, options);
  }

  /** The members in order: numbers, then strings. */
  async get(key: BagKey): Promise<Member[]> {
    return (await this.table.keysUnder([checkKey(this.name, key)])).map(([, member]) => member);
  }

  /** Whether the key has that member, or with none given, any. */
  async has(key: BagKey, ...member: [] | [member: Member]): Promise<boolean> {
    if (member.length > 0) return this.table.has(pairOf(this.name, key, member[0] as Member));
    return (await this.table.keysUnder([checkKey(this.name, key)], 1)).length > 0;
  }

  /** Deletes that member, or with none given, all that there are. Resolves to whether there was any. */
  async delete(key: BagKey, ...member: [] | [member: Member]): Promise<boolean> {
    if (member.length > 0) return this.table.delete(pairOf(this.name, key, member[0] as Member));
    return (await this.table.deleteUnder([checkKey(this.name, key)])) > 0;
  }
}
