import { createHash } from 'node:crypto';
import { checkOptions, either, invalidOption, type Rules, rule, TEXT, wholeNumber } from '../../base/options.js';
import { type TableKey, tableKeyOf } from '../../codec/array-key.js';
import { isKey, type Key } from '../../codec/entry.js';
import type { Frozen } from '../row-types.js';

export interface PageOptions {
  /** The `cursor` of the page before. Default: the first page. */
  after?: string | null | undefined;
  /** Default: 100. */
  limit?: number;
}

export interface Page<Value, RowKey extends TableKey = Key> {
  readonly entries: [RowKey, Frozen<Value>][];
  /** `undefined` on the last page. */
  readonly cursor: string | undefined;
}

const RULES: Rules<PageOptions> = {
  after: either(
    TEXT,
    rule('null', (value) => value === null),
  ),
  limit: wholeNumber(1),
};
const CHECK_LENGTH = 12;

/** The last key of a page, after a check of it and of its table. */
function cursorOf(table: string, key: Key): string {
  const check = createHash('sha256')
    .update(JSON.stringify([table, key]))
    .digest('base64url');
  return check.slice(0, CHECK_LENGTH) + Buffer.from(JSON.stringify(key)).toString('base64url');
}

function keyIn(table: string, cursor: string): Key {
  try {
    const key: unknown = JSON.parse(Buffer.from(cursor.slice(CHECK_LENGTH), 'base64url').toString());
    if (isKey(key) && cursorOf(table, key) === cursor) return key;
  } catch {
    // It is refused below, in words that do not quote it.
  }
  throw invalidOption(`page: after is no cursor of ${table}. Give the one of the page before, unchanged.`);
}

/** Gathers one page from rows that come in key order, from `from` on. */
export class Pager<Value, RowKey extends TableKey> {
  readonly from: Key | undefined;
  /** The rows that it may need: its own, the last of the page before, and one to tell whether more follow. */
  readonly most: number;
  readonly #table: string;
  readonly #limit: number;
  readonly #entries: [RowKey, Frozen<Value>][] = [];
  #last: Key | undefined;
  #cursor: string | undefined;

  constructor(table: string, options: PageOptions | undefined) {
    const { after, limit = 100 } = checkOptions('page', options, RULES);
    this.from = after ? keyIn(table, after) : undefined;
    this.most = Math.min(limit + 2, Number.MAX_SAFE_INTEGER);
    this.#table = table;
    this.#limit = limit;
  }

  get page(): Page<Value, RowKey> {
    return { entries: this.#entries, cursor: this.#cursor };
  }

  /** Returns whether it wants more. A row that is not on the page is not read. */
  add(key: Key, read: () => unknown): boolean {
    const entries = this.#entries;
    if (entries.length === this.#limit) this.#cursor = cursorOf(this.#table, this.#last as Key);
    else if (key !== this.from) entries.push([tableKeyOf(key) as RowKey, read() as Frozen<Value>]);
    this.#last = key;
    return this.#cursor === undefined;
  }
}
