import { MAX_DEPTH, MIB } from '../../base/limits.js';
import { checkRow, type JsonRow } from './check.js';
import { type NumberedValue, RowSplitter, type SplitOptions } from './splitter.js';
import { type RowSource, split, type TextOptions } from './text.js';

export interface NumberedRow {
  row: JsonRow;
  /** The line on which the row starts, from 1. */
  line: number;
}

export interface ReadRowsOptions extends SplitOptions, TextOptions {
  /** Whether every row must have a usable key at `key`. Default: true. */
  checkKeys?: boolean;
}

/** Room for any value once it is tagged: a `Map` takes three levels, and `undefined` twenty characters for its byte. */
export const EXPORT_LIMITS = { depth: 3 * MAX_DEPTH + 2, bytes: 400 * MIB };

/** Streams the rows of a JSON array or of JSON Lines. An integer that a double cannot be trusted with arrives as a bigint. */
export function readRows(source: RowSource, options: ReadRowsOptions = {}): AsyncGenerator<NumberedRow> {
  const { key, checkKeys = true } = options;
  const splitter = new RowSplitter(options);
  function* checked(values: Iterable<NumberedValue>): Generator<NumberedRow> {
    for (const { value, line } of values) yield { row: checkRow(value, line, checkKeys ? key : undefined), line };
  }
  return split(
    source,
    {
      get lastLine() {
        return splitter.lastLine;
      },
      push: (text) => checked(splitter.push(text)),
      end: () => checked(splitter.end()),
    },
    options,
  );
}
