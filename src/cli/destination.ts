import { selectRows, valuesAt } from '../admin/downloads.js';
import type { StoredRow } from '../admin/frames.js';
import type { Description } from '../admin/protocol.js';
import type { RowValues } from '../admin/rows.js';
import { TablemeshError } from '../base/error.js';
import { RESERVED } from '../base/limits.js';
import { realRuntime } from '../base/real-runtime.js';
import type { TableKey } from '../codec/array-key.js';
import type { TableHead, TableType } from '../codec/entry.js';
import { DEFAULT_TYPE, headOf, TABLE_FORMATS } from '../codec/entry.js';
import { checkKey, checkTableKey } from '../codec/key.js';
import { deadlineIn, LAST_MS } from '../tables/deadline.js';
import { DESCRIPTORS } from '../tables/descriptors.js';
import { checkKeyField } from '../tables/table/options.js';
import type { Client } from './client.js';
import { firstRow, keySpelledBy } from './rows/key.js';
import type { RowLine } from './rows/line.js';

/** The table that `set` or `import` writes to. It makes rows as the member would, with the options it has there. */
export class Destination {
  readonly values: RowValues;
  readonly keyField: string | number | undefined;
  readonly #client: Client;
  readonly #name: string;
  /** By the member's clock. */
  readonly #deadline: number;
  /** How far that is ahead of `performance.now()`. */
  readonly #clockMs: number;
  readonly #ttlGiven: boolean;
  #head: TableHead | undefined;

  static async open(client: Client, table: string, ttlMs: number | undefined): Promise<Destination> {
    return new Destination(client, table, await client.ask('describe', { table }), ttlMs);
  }

  private constructor(
    client: Client,
    name: string,
    { now, type, key, ttlMs, staleMs = 0 }: Description,
    givenMs: number | undefined,
  ) {
    const lifeMs = givenMs ?? ttlMs;
    this.#client = client;
    this.#name = name;
    this.#deadline = deadlineIn({ ...realRuntime, now: () => now }, lifeMs && lifeMs + staleMs);
    this.#clockMs = now - performance.now();
    this.#ttlGiven = givenMs !== undefined;
    this.values = valuesAt(now);
    this.keyField = key;
    if (type) this.head(type);
  }

  /** Absent until there is such a table, or a row for it. */
  get type(): TableType | undefined {
    return this.#head?.type;
  }

  /**
   * For a table with rows. If it has numbers or arrays as keys, a cell that spells one is that, unless it has the text.
   * Otherwise the cell would add a twin beside the row that it came from.
   */
  async keyReader(): Promise<((text: string) => TableKey) | undefined> {
    const tables = [this.#name];
    if (!this.type || !(await firstRow(this.#client, { tables }))) return undefined;
    if (!(await firstRow(this.#client, { tables, textKeys: false }))) return (text) => text;
    const texts = new Set<TableKey>();
    for await (const rows of selectRows(this.#client, { tables, textKeys: true })) {
      for (const { entries } of rows) {
        const text = String(entries[0].key);
        if (keySpelledBy(text) !== text) texts.add(text);
      }
    }
    return (text) => (texts.has(text) ? text : keySpelledBy(text));
  }

  /** A table that is missing takes the type that is first asked for. */
  head(type: TableType = DEFAULT_TYPE): TableHead {
    this.#head ??= headOf(this.#name, type);
    return this.#head;
  }

  /** For a time by `performance.now()`. */
  deadlineAt(endsAt: number): number {
    return Math.min(LAST_MS, Math.floor(endsAt + this.#clockMs));
  }

  /** A row that the user wrote. It may bring a deadline. */
  ownRow(key: TableKey, value: unknown, deadline = this.#deadline): StoredRow {
    if (this.#name.startsWith(RESERVED) && !DESCRIPTORS[this.type ?? DEFAULT_TYPE].merges)
      throw new TablemeshError('REJECTED', `Names that begin with '${RESERVED}' are reserved. Choose another table.`);
    return this.#row(this.head(), key, value, deadline);
  }

  /** A row that `export` wrote. It keeps its deadline, or its lack of one unless a life was asked for. */
  exportedRow({ key, value, expiresAt, type, tags }: RowLine): StoredRow {
    const head = this.head(type);
    if (type && type !== head.type && (DESCRIPTORS[type].merges || DESCRIPTORS[head.type].merges))
      throw new TablemeshError(
        'TYPE_MISMATCH',
        `It is of type ${type}, and ${head.name} of type ${head.type}. Name another table.`,
      );
    const row = this.#row(head, key, value, expiresAt ?? (this.#ttlGiven ? this.#deadline : 0));
    return tags?.length && TABLE_FORMATS[head.type].isBounded ? { head, entries: [{ ...row.entries[0], tags }] } : row;
  }

  #row(head: TableHead, key: TableKey, value: unknown, deadline: number): StoredRow {
    const checked = (head.type === DEFAULT_TYPE ? checkTableKey : checkKey)(head.name, key);
    if (this.keyField !== undefined) checkKeyField(head.name, this.keyField, value, checked);
    return this.values.rowOf(head, checked, value, deadline);
  }
}
