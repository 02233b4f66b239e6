import { finished } from 'node:stream/promises';
import { type CsvError, Parser } from 'csv-parse';
import { parse } from 'csv-parse/sync';
import { TablemeshError } from '../../base/error.js';
import { KIB, MAX_VALUE_BYTES, MIB } from '../../base/limits.js';
import { invalidOption } from '../../base/options.js';
import { type CellTypes, EXPIRY_COLUMN, KEY_COLUMN, parseCellType, typed } from './cell-types.js';
import type { NumberedRow } from './file.js';
import { unescapeFormula } from './formulas.js';
import { LineEnds, type Splitter } from './text.js';

export interface CsvOptions {
  /** The column that holds the key. The header is the first line that names it. */
  readonly key: string;
  readonly types: CellTypes;
  /** Hears of the lines above the header. */
  passedOver(lines: number): void;
}

interface Header {
  readonly line: number;
  readonly delimiter: string;
  readonly names: readonly string[];
}

const DELIMITERS = [',', ';', '\t', '|'];
/** The header is among this much of the text, and this many of its records. */
const SAMPLE_LENGTH = 256 * KIB;
const SAMPLE_RECORDS = 100;

const TOTALS = /^((grand |sub-?)?totals?|sum):?$/i;

function invalid(message: string): TablemeshError {
  return new TablemeshError('INVALID_VALUE', message);
}

function linesOf(cells: readonly string[]): number {
  return cells.reduce((lines, cell) => (cell.includes('\n') ? lines + cell.split('\n').length - 1 : lines), 1);
}

/** The first records of the text, as each delimiter would cut them. */
function headersIn(text: string): Header[] {
  return DELIMITERS.flatMap((delimiter) => {
    const found: Header[] = [];
    let line = 1;
    const on_record = (cells: string[]): null => {
      found.push({ line, delimiter, names: cells.map((cell) => unescapeFormula(cell.trim())) });
      line += linesOf(cells);
      return null;
    };
    const lenient = { relax_column_count: true, relax_quotes: true, ltrim: delimiter !== '\t' };
    try {
      parse(text.split('\n', SAMPLE_RECORDS).join('\n'), { delimiter, record_delimiter: '\n', on_record, ...lenient });
    } catch {
      // The sample ends inside quotes, or the delimiter is another.
    }
    return found;
  });
}

/** Cuts CSV or TSV into rows, with a field for each column. */
export class CsvSplitter implements Splitter<NumberedRow> {
  readonly #options: CsvOptions;
  readonly #types: CellTypes;
  readonly #ends = new LineEnds();
  /** The text so far, until the header is known. */
  #sample = '';
  #names: readonly string[] = [];
  /** The columns up to the last that has a name. */
  #width = 0;
  #isTsv = false;
  #rows = 0;
  #parser: Parser | undefined;
  #records: string[][] = [];
  /** Where the next record starts. */
  #line = 1;
  lastLine = 1;

  constructor(options: CsvOptions) {
    this.#options = options;
    this.#types = parseCellType(`${EXPIRY_COLUMN}=date`, options.types);
  }

  *push(given: string): Generator<NumberedRow> {
    const text = this.#ends.unify(given);
    this.lastLine += linesOf([text]) - 1;
    if (text.includes('\0'))
      throw invalid(
        'it has a zero byte. Save it as CSV in UTF-8, or if it is UTF-16 with no byte-order mark, name that in --encoding.',
      );
    if (this.#parser) this.#parser.write(text);
    else this.#sample += text;
    if (!this.#parser && this.#sample.length >= SAMPLE_LENGTH) this.#start();
    yield* this.#drain();
  }

  async end(): Promise<Iterable<NumberedRow>> {
    const parser = this.#parser ?? this.#start();
    await finished(parser.end().resume()).catch(() => {}); // the drain reports it
    return this.#drain();
  }

  #start(): Parser {
    const { line, delimiter, names } = this.#header();
    const lines = this.#sample.split('\n');
    const above = lines.slice(0, line - 1).filter((text) => /[^\s,;|"]/.test(text)).length;
    if (above > 0) this.#options.passedOver(above);
    const width = names.findLastIndex(Boolean) + 1;
    // Written by hand, as `sku, name`.
    const trim = delimiter !== '\t' && width > 1 && lines[line - 1].split(`${delimiter} `).length >= width;
    this.#sample = '';
    this.#names = names;
    this.#width = width;
    this.#isTsv = delimiter === '\t';
    this.#line = line;
    this.#parser = new Parser({
      delimiter,
      trim,
      record_delimiter: '\n',
      relax_column_count: true,
      // Much TSV quotes nothing, so an inch mark stands bare in it.
      relax_quotes: this.#isTsv,
      max_record_size: MAX_VALUE_BYTES,
      on_record: (cells: string[]) => void this.#records.push(cells),
    }).on('error', () => {});
    this.#parser.write(lines.slice(line - 1).join('\n'));
    return this.#parser;
  }

  #header(): Header {
    const { key, types } = this.#options;
    if (this.#sample.trim() === '') throw invalid('it is empty. Give a header, and a line for each row.');
    const all = headersIn(this.#sample).sort(
      (one, other) => one.line - other.line || other.names.length - one.names.length,
    );
    const lacking = (column: string, among: readonly Header[], flag: string): TablemeshError => {
      const similar = among
        .flatMap(({ names }) => names)
        .find((name) => name.toLowerCase() === column.trim().toLowerCase());
      const advice = similar
        ? `It has ${JSON.stringify(similar)}: case and spaces count.`
        : `Check ${flag}, and that the file has a header.`;
      return invalid(`it has no column ${JSON.stringify(column)}. ${advice}`);
    };
    const header = all.find(({ names }) => names.includes(key));
    if (key === KEY_COLUMN && !this.#sample.toLowerCase().includes(key))
      throw invalidOption(`it has no column ${KEY_COLUMN}. Name the column that holds the key, in --key.`);
    if (!header) throw lacking(key, all, '--key');
    for (const column of types.keys()) if (!header.names.includes(column)) throw lacking(column, [header], '--type');
    const seen = new Set<string>();
    for (const name of header.names.filter(Boolean)) {
      if (seen.has(name))
        throw invalid(`line ${header.line} repeats the column ${JSON.stringify(name)}. Rename or remove one.`);
      seen.add(name);
    }
    return header;
  }

  *#drain(): Generator<NumberedRow> {
    for (const cells of this.#records.splice(0)) {
      const line = this.#line;
      this.#line += linesOf(cells);
      const isHeader = this.#names.every((name, at) => name === unescapeFormula(cells[at]?.trim() ?? ''));
      if (!isHeader && cells.some((cell) => cell.trim() !== '')) yield { row: this.#rowOf(cells, line), line };
    }
    // The parser's own messages quote the cell.
    const code = (this.#parser?.errored as CsvError | null | undefined)?.code;
    const row = `the row that starts on line ${this.#line}`;
    if (code === 'CSV_QUOTE_NOT_CLOSED') throw invalid(`${row} has a quote that never closes. Is the file cut short?`);
    if (code === 'CSV_MAX_RECORD_SIZE')
      throw new TablemeshError(
        'LIMIT_EXCEEDED',
        `${row} is larger than ${MAX_VALUE_BYTES / MIB} MiB, or has a quote that never closes.`,
      );
    if (code)
      throw invalid(`${row} has a quote in the middle of a cell. Put that cell in quotes, and double those inside it.`);
  }

  /** Refuses what would pass for a row, and is likely something else. */
  #checkIsRow(cells: readonly string[], line: number): void {
    const { key } = this.#options;
    const names = this.#names;
    const isFirst = this.#rows++ === 0;
    const isHeader = (): boolean =>
      cells.filter((cell) => cell && names.includes(cell)).length > 1 ||
      (isFirst && !cells.some((cell) => /^$|\d/.test(cell)));
    if (cells.length > 1 && cells.includes(key) && isHeader())
      throw invalid(
        `line ${line} looks like a header too. Remove the one that is not, or import the parts one by one.`,
      );
    if (TOTALS.test(cells[names.indexOf(key)]) && cells.slice(0, this.#width).includes(''))
      throw invalid(`line ${line} looks like a row of totals. Remove it, or if it is a row, fill its empty cells.`);
    const holdsRows = (cell: string): boolean =>
      cell.includes('\n') && cell.split('\t').length - 1 === (linesOf([cell]) - 1) * (cells.length - 1);
    if (this.#isTsv && cells.length > 1 && cells.some(holdsRows))
      throw invalid(
        `line ${line} has a quote that takes the next rows into one cell. Remove it, or save the file as CSV.`,
      );
  }

  #rowOf(cells: readonly string[], line: number): NumberedRow['row'] {
    const { key } = this.#options;
    const fields: [string, unknown][] = [];
    if (cells.length < this.#width)
      throw invalid(
        `line ${line} has ${cells.length} of the header's ${this.#width} cells. Complete it, or if it is a note, remove it.`,
      );
    this.#checkIsRow(cells, line);
    for (const [at, cell] of cells.entries()) {
      const name = this.#names[at];
      const place = (): string => `line ${line}, column ${name ? JSON.stringify(name) : at + 1}`;
      if (!name && cell.trim() !== '')
        throw invalid(
          `${place()} has no name in the header. Name that column, or put quotes around a cell that holds the delimiter.`,
        );
      if (name === key && (cell === '' || cell !== cell.trim()))
        throw invalid(
          `${place()} is the key, and ${cell.trim() ? 'has space around it' : 'is empty'}. Correct or remove the row.`,
        );
      if (name) fields.push([name, typed(this.#types, name, unescapeFormula(cell), place)]);
    }
    return Object.fromEntries(fields) as NumberedRow['row'];
  }
}
