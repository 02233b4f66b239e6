import { createReadStream, statSync } from 'node:fs';
import type { StoredRow } from '../admin/frames.js';
import { TablemeshError } from '../base/error.js';
import { keyIn as keyInLabel } from '../base/labels.js';
import { invalidOption } from '../base/options.js';
import type { TableKey } from '../codec/array-key.js';
import { fileError } from '../disk/file-system.js';
import type { Destination } from './destination.js';
import { nameOf } from './flags.js';
import type { ProgressBar } from './progress-bar.js';
import { type CellTypes, columnOf, KEY_COLUMN } from './rows/cell-types.js';
import { checkRow, type JsonRow, keyIn } from './rows/check.js';
import { fieldKeyReader, type KeyReader, readCells } from './rows/csv-row.js';
import { EXPORT_LIMITS, type NumberedRow, readRows } from './rows/file.js';
import { isRowLine, readRowLine } from './rows/line.js';
import { fromMongo } from './rows/mongo.js';
import { split } from './rows/text.js';
import type { Uploader } from './uploader.js';

export const FORMATS = ['json', 'csv', 'tsv', 'mongo'] as const;

export interface FileFlags {
  key?: string;
  format?: (typeof FORMATS)[number];
  type?: CellTypes;
  encoding?: string;
}

/** Sends the rows of a source, and tells what it passed over. */
export type Import = (
  destination: Destination,
  uploader: Uploader,
  progress: ProgressBar,
) => Promise<{ wasStream?: boolean; titleLines?: number; otherTypes?: Record<string, number> }>;

/** By its extension. */
export function formatOf(file: string): 'json' | 'csv' | 'tsv' {
  return /\.csv$/i.test(file) ? 'csv' : /\.(tsv|tab)$/i.test(file) ? 'tsv' : 'json';
}

/** 0 if it is a stream. */
function sizeOf(file: string): number {
  try {
    return file === '-' ? 0 : statSync(file).size;
  } catch (error) {
    throw fileError(`read ${file}`, error);
  }
}

/** What can be refused with no cluster is refused at once. */
export function fileImport(file: string, { key: given, format = formatOf(file), type, encoding }: FileFlags): Import {
  const name = nameOf(file);
  const size = sizeOf(file);
  const isCsv = format === 'csv' || format === 'tsv';
  if (/\.(xlsx?|xlsm|ods|numbers)$/i.test(file))
    throw new TablemeshError('INVALID_VALUE', `Cannot read ${file}: it is a workbook. Save the sheet as CSV.`);
  if (type && !isCsv) throw invalidOption('--type is for CSV, TSV and Redis. JSON has types of its own.');

  return async (destination, uploader, progress) => {
    const { keyField } = destination;
    const keyColumn = keyField === undefined ? KEY_COLUMN : columnOf(String(keyField));
    const field = given ?? (format === 'mongo' ? '_id' : isCsv ? keyColumn : keyField);
    const key = !isCsv && /^(0|[1-9]\d{0,8})$/.test(given ?? '') ? Number(given) : field;
    const types = new Map(type);
    if (key === KEY_COLUMN && !types.has(key)) types.set(key, keyInLabel);
    const readKey: KeyReader =
      isCsv && !types.has(String(key)) ? fieldKeyReader(String(key), await destination.keyReader()) : (cell) => cell;
    const stream = file === '-' ? undefined : createReadStream(file);
    const source = stream ?? process.stdin;
    let titleLines: number | undefined;
    let rows: AsyncIterable<NumberedRow>;
    if (isCsv) {
      const { CsvSplitter } = await import('./rows/csv-splitter.js');
      const passedOver = (lines: number): void => {
        titleLines = lines;
      };
      rows = split(source, new CsvSplitter({ key: String(key), types, passedOver }), { name, encoding });
    } else {
      // What export prints for a table with no rows is nothing at all. With --key, that is taken for a mistake.
      rows = readRows(source, {
        name,
        key,
        encoding,
        checkKeys: false,
        mayBeEmpty: given === undefined && format === 'json',
        limits: EXPORT_LIMITS,
      });
    }
    let convert: ((row: NumberedRow) => StoredRow) | undefined;
    for await (const numbered of rows) {
      convert ??= converterFor(format, numbered.row, key, readKey, destination, name);
      uploader.add(convert(numbered));
      progress.rows++;
      if (stream && size > 0) progress.share = Math.min(1, stream.bytesRead / size);
      if (uploader.full) await uploader.send();
    }
    return { wasStream: size === 0, titleLines };
  };
}

/** The first row of JSON says which kind the file holds. */
function converterFor(
  format: FileFlags['format'],
  first: JsonRow,
  key: string | number | undefined,
  readKey: KeyReader,
  destination: Destination,
  name: string,
): (row: NumberedRow) => StoredRow {
  const exported = format === 'json' && isRowLine(first) && (key === undefined || keyIn(first, key) === undefined);
  if (!exported && key === undefined) {
    const choice = Array.isArray(first) ? 'the position, from 0,' : 'the field';
    throw invalidOption(`The rows of ${name} are not as export writes them, so name ${choice} of their key in --key.`);
  }
  return ({ row: given, line }) => {
    let where = `line ${line}: `;
    try {
      const row = format === 'mongo' ? (fromMongo(given) as JsonRow) : given;
      const found = keyIn(row, key ?? 'key');
      // An id of 64 bits is too long for a number.
      if (format === 'mongo' && typeof found === 'bigint') return destination.ownRow(String(found), row);
      where = '';
      checkRow(row, line, exported ? 'key' : key);
      where = `line ${line}: `;
      if (exported) return destination.exportedRow(readRowLine(row));
      if (format === 'json' || format === 'mongo') return destination.ownRow(found as TableKey, row);
      return destination.ownRow(...readCells(row as Record<string, unknown>, String(key), readKey));
    } catch (error) {
      if (!(error instanceof TablemeshError)) throw error;
      throw new TablemeshError(error.code, `Cannot import ${name}: ${where}${error.message}`);
    }
  };
}
