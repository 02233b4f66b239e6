import { stringify } from 'csv-stringify/sync';
import type { StoredRow } from '../../admin/frames.js';
import type { RowValues } from '../../admin/rows.js';
import { TablemeshError } from '../../base/error.js';
import { keyLabel, nameLabel } from '../../base/labels.js';
import { tableKeyOf } from '../../codec/array-key.js';
import { deadlineOf } from '../../tables/descriptors.js';
import { hasFields } from '../../tables/pattern.js';
import { holdsKey } from '../../tables/table/options.js';
import { ScratchFile } from '../scratch-file.js';
import { BLANK_OBJECT, columnOf, EXPIRY_COLUMN, escapeBlank, KEY_COLUMN, VALUE_COLUMN } from './cell-types.js';
import { escapeFormula } from './formulas.js';
import { toTagged } from './tagged-json.js';

/** The most that a spreadsheet has. */
const MAX_COLUMNS = 16_384;

function cellOf(value: unknown): string {
  if (value === null || value === undefined) return '';
  if (Number.isFinite(value) || typeof value === 'bigint') return String(value);
  if (value instanceof Date) return value.toJSON() ?? '';
  return escapeFormula(typeof value === 'object' ? toTagged(value) : String(value));
}

/** A table as CSV. The columns are known only after the last row, so the rows wait in a temporary file. */
export class CsvWriter {
  readonly #scratch = new ScratchFile();
  readonly #batches: number[] = [];
  /** By name, the place of each column among a row's cells. */
  readonly #columns = new Map<string, number>();
  /** The fields that hold the key in every row so far. */
  #keyFields: string[] | undefined;
  #hasDeadlines = false;

  add(rows: readonly StoredRow[], values: RowValues): void {
    const batch = rows.map((row) => {
      const [{ key }] = row.entries;
      const value = values.valueOf(row);
      const isObject = hasFields(value) && !Array.isArray(value);
      const label = typeof key === 'number' ? key : keyLabel(tableKeyOf(key));
      const deadline = deadlineOf(row);
      const cells = [cellOf(label), deadline === 0 ? '' : cellOf(new Date(deadline))];
      const fields = isObject ? Object.entries(value) : [];
      for (const [name, field] of fields) cells[2 + this.#placeOf(columnOf(name))] = cellOf(field);
      if (!isObject) cells[2 + this.#placeOf(VALUE_COLUMN)] = escapeBlank(cellOf(value));
      // A field's cell comes back as text, and only plain text comes back as it was.
      const isPlain = label === key ? typeof key === 'string' : nameLabel(String(key)) === tableKeyOf(key);
      this.#keyFields = isPlain
        ? (this.#keyFields ?? fields.map(([name]) => name)).filter((name) => holdsKey(value, name, key))
        : [];
      this.#hasDeadlines ||= deadline !== 0;
      return cells;
    });
    if (batch.length > 0) this.#batches.push(this.#scratch.put(Buffer.from(JSON.stringify(batch))));
  }

  /** The header, and then the rows, a batch at a time. The key has a column of its own unless a field holds it as plain text. */
  *texts(delimiter: string): Generator<string> {
    const columns: (readonly [name: string, place: number])[] = [
      ...(this.#keyFields?.length ? [] : [[KEY_COLUMN, 0] as const]),
      ...Array.from(this.#columns, ([name, place]) => [name, 2 + place] as const),
      ...(this.#hasDeadlines ? [[EXPIRY_COLUMN, 1] as const] : []),
    ];
    const valuePlace = this.#columns.get(VALUE_COLUMN);
    // A spreadsheet may cut at another delimiter than this, and run what follows.
    const options = { delimiter, quoted_match: /[,;\t\r]/ };
    yield stringify([columns.map(([name]) => cellOf(name))], options);
    for (const position of this.#batches) {
      const batch: (string | null)[][] = JSON.parse(this.#scratch.get(position).toString());
      if (valuePlace !== undefined)
        for (const cells of batch) if (!cells.slice(2).some(Boolean)) cells[2 + valuePlace] ??= BLANK_OBJECT;
      yield stringify(
        batch.map((cells) => columns.map(([, place]) => cells[place] ?? '')),
        options,
      );
    }
  }

  #placeOf(name: string): number {
    const columns = this.#columns;
    if (!columns.has(name)) columns.set(name, columns.size);
    if (columns.size > MAX_COLUMNS)
      throw new TablemeshError(
        'LIMIT_EXCEEDED',
        `The rows have over ${MAX_COLUMNS} different fields. Export them as JSON.`,
      );
    return columns.get(name) as number;
  }
}
