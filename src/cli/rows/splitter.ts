import { TablemeshError } from '../../base/error.js';
import { KIB, MAX_DEPTH, MAX_VALUE_BYTES, MIB } from '../../base/limits.js';
import { INCOMPLETE, type Json, JsonCursor } from './json-cursor.js';
import { LineEnds } from './text.js';

export interface NumberedValue {
  value: Json;
  line: number;
}

export interface SplitOptions {
  /** The field, or tuple position from 0, that holds a row's key. */
  key?: string | number;
  /** A text with nothing in it has no rows, and is no mistake. */
  mayBeEmpty?: boolean;
  /** Of one row's text. Default: those of a value. */
  limits?: { depth: number; bytes: number };
}

/** Outside any array of rows, or in one: after its `[`, after a row, or after a comma. */
type SplitterState = 'outside' | 'opened' | 'after-row' | 'after-comma';

const BYTE_ORDER_MARK = '\ufeff';
/** A longer unfinished row is read again only when its text has doubled, which keeps the work linear. */
const EAGER_LENGTH = 16 * KIB;

/** Cuts text into the rows of a JSON array, or into rows that follow each other, holding only the unfinished one. */
export class RowSplitter {
  readonly #key: string | number | undefined;
  readonly #mayBeEmpty: boolean;
  readonly #limits: { depth: number; bytes: number };
  /** The text not yet consumed, which starts on `#line`. */
  #text = '';
  #line = 1;
  #retryLength = 0;
  #state: SplitterState = 'outside';
  #blank = true;
  readonly #ends = new LineEnds();
  /** What a `[` in the outermost place opens. The file's first value decides. */
  #arraysHold: 'rows' | 'one tuple' | undefined;

  constructor({ key, mayBeEmpty = false, limits = { depth: MAX_DEPTH, bytes: MAX_VALUE_BYTES } }: SplitOptions) {
    this.#mayBeEmpty = mayBeEmpty;
    this.#limits = limits;
    this.#key = key;
    if (typeof key === 'string') this.#arraysHold = 'rows';
  }

  /** The line on which the text so far ends. */
  get lastLine(): number {
    return this.#line + this.#text.split('\n').length - 1;
  }

  *push(text: string): Generator<NumberedValue> {
    if (!text) return;
    this.#text += this.#ends.unify(text);
    if (this.#text.length >= this.#retryLength) yield* this.#drain(false);
  }

  *end(): Generator<NumberedValue> {
    yield* this.#drain(true);
    if (this.#text) throw invalid(`the row that starts on line ${this.#line} never ends. Is the file cut short?`);
    if (this.#state !== 'outside') {
      throw invalid(`it ends on line ${this.#line} without the array's closing "]". Is the file cut short?`);
    }
    if (this.#blank && !this.#mayBeEmpty) throw invalid('it is empty. Give a JSON array of rows, or JSON Lines.');
  }

  *#drain(ended: boolean): Generator<NumberedValue> {
    const cursor = new JsonCursor(this.#text, this.#line, this.#limits.depth);
    let start = 0;
    try {
      for (;;) {
        cursor.skipSpace();
        start = cursor.at;
        this.#line = cursor.line;
        if (!this.#atRow(cursor, ended)) continue;
        const value = cursor.row();
        this.#checkSize(start, cursor.at);
        if (this.#state !== 'outside') this.#state = 'after-row';
        yield { value, line: this.#line };
      }
    } catch (error) {
      if (error !== INCOMPLETE) throw error;
    }
    const undecided = this.#arraysHold === undefined && this.#text[start] === '[';
    if (!undecided) this.#checkSize(start, this.#text.length);
    this.#text = this.#text.slice(start);
    this.#retryLength = this.#text.length < EAGER_LENGTH ? 0 : Math.min(2 * this.#text.length, this.#limits.bytes + 1);
  }

  /** Whether a row starts at the cursor. If not, takes the one character that stands between rows. */
  #atRow(cursor: JsonCursor, ended: boolean): boolean {
    const next = cursor.peek();
    switch (this.#state) {
      case 'outside':
        // Files that were joined end to end keep their marks.
        if (cursor.take(BYTE_ORDER_MARK)) return false;
        if (next !== '{' && next !== '[') throw this.#notRows(cursor);
        this.#blank = false;
        this.#arraysHold ??= next === '{' || this.#opensTuple(cursor.at, ended) ? 'one tuple' : 'rows';
        if (next === '{' || this.#arraysHold === 'one tuple') return true;
        this.#state = 'opened';
        break;
      case 'opened':
        if (next !== ']') return true;
        this.#state = 'outside';
        break;
      case 'after-row':
        if (next !== ',' && next !== ']') throw cursor.expected('"," or "]" after a row');
        this.#state = next === ',' ? 'after-comma' : 'outside';
        break;
      case 'after-comma':
        if (next !== ']') return true;
        throw invalid(`line ${cursor.line} is not valid JSON: it has a comma before "]". Remove the comma.`);
    }
    cursor.at++;
    return false;
  }

  /**
   * An array is a tuple if it starts with something that cannot be a row, or has such a thing at the key's position.
   * With no position to go by, it is a tuple if it is small enough for one and another value follows it.
   */
  #opensTuple(start: number, ended: boolean): boolean {
    const ahead = new JsonCursor(this.#text, this.#line);
    ahead.at = start + 1;
    try {
      for (let position = 0; !ahead.take(']'); position++) {
        if (position > 0 && !ahead.take(',')) return false;
        const rowLike = '{['.includes(ahead.peek());
        if (position === this.#key || (position === 0 && !rowLike)) return !rowLike;
        ahead.row();
      }
      if (ahead.at - start > MAX_VALUE_BYTES) return false;
      while (ahead.take(BYTE_ORDER_MARK));
      return this.#key === undefined && '{['.includes(ahead.peek());
    } catch (error) {
      if (error === INCOMPLETE && !ended && this.#text.length - start <= MAX_VALUE_BYTES) throw error;
      return false; // reading it as rows meets the same error, and reports it with its row
    }
  }

  #checkSize(start: number, end: number): void {
    const { bytes } = this.#limits;
    const mayBeOver = 3 * (end - start) > bytes;
    if (!mayBeOver || Buffer.byteLength(this.#text.slice(start, end)) <= bytes) return;
    throw new TablemeshError(
      'LIMIT_EXCEEDED',
      `the row that starts on line ${this.#line} is larger than ${MAX_VALUE_BYTES / MIB} MiB. Split it into smaller rows.`,
    );
  }

  #notRows(cursor: JsonCursor): TablemeshError {
    const next = cursor.peek();
    if (/[/#`\s\0]/.test(next)) return cursor.expected('a row');
    if (this.#blank) {
      return invalid(
        `line ${cursor.line} does not start with "{" or "[", so this is not a JSON array of rows or JSON Lines. ` +
          'Decompress a gzip file first. Save a spreadsheet as CSV, and give --format csv.',
      );
    }
    if (next !== ',') return cursor.expected('a row, which starts with "{" or "["');
    return invalid(`line ${cursor.line} has a comma between rows. Remove it, or put "[" and "]" around all the rows.`);
  }
}

function invalid(message: string): TablemeshError {
  return new TablemeshError('INVALID_VALUE', message);
}
