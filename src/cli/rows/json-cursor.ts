import { messageOf, TablemeshError } from '../../base/error.js';
import { MAX_DEPTH } from '../../base/limits.js';

export type Json = null | boolean | number | bigint | string | Json[] | { [field: string]: Json };

/** Thrown when the text stops in the middle of a value. Read it again once there is more. */
export const INCOMPLETE = Symbol('incomplete');

const WORD = /[\w+.-]*/y;
const NUMBER = /^(-?(?:0|[1-9]\d*))(\.\d+)?([eE][+-]?\d+)?$/;
const STRING_STOP = /["\\]|[^ -\uffff]/g;

const MISTAKES: readonly (readonly [start: RegExp, what: string])[] = [
  [/^[/#]/, 'a comment, which JSON does not allow'],
  [/^`/, 'a backtick, as in a Markdown code fence'],
  [/^['‘’“”]/, 'a single or curly quote, where JSON needs a straight double quote'],
  [/^[^\S\n\t ]/, 'a no-break or other unusual space'],
  [
    /^\0/,
    'a zero byte, so it may be UTF-16 with no byte-order mark, which needs --encoding, or UTF-32, which is not read',
  ],
];

class JsonSyntaxError extends TablemeshError {
  /** The mistake alone, without its line. */
  readonly why: string;

  constructor(place: string, why: string) {
    super('INVALID_VALUE', `${place} is not valid JSON: ${why}. Correct it and try again.`);
    this.why = why;
  }
}

/**
 * Reads JSON from a place in a text whose lines end in `\n`. It stands in for `JSON.parse`, which rounds large
 * integers, gives no line, and quotes the text in its errors. The same reader on jsonc-parser 3.3 is as long, and
 * takes three times the time.
 */
export class JsonCursor {
  readonly #text: string;
  readonly #maxDepth: number;
  /** Where the row being read starts; infinite between rows. */
  #rowLine = Number.POSITIVE_INFINITY;
  at = 0;
  line: number;

  constructor(text: string, line: number, maxDepth = MAX_DEPTH) {
    this.#text = text;
    this.#maxDepth = maxDepth;
    this.line = line;
  }

  /** Skips white space, and returns the next character without taking it: `''` at the end of the text. */
  skipSpace(): string {
    for (; ; this.at++) {
      const character = this.#text.charAt(this.at);
      if (character === '\n') this.line++;
      else if (character !== ' ' && character !== '\t') return character;
    }
  }

  /** Like `skipSpace`, where something has to follow. */
  peek(): string {
    const character = this.skipSpace();
    if (!character) throw INCOMPLETE;
    return character;
  }

  take(character: string): boolean {
    if (this.peek() !== character) return false;
    this.at++;
    return true;
  }

  row(): Json {
    this.peek();
    this.#rowLine = this.line;
    const row = this.#value(1);
    this.#rowLine = Number.POSITIVE_INFINITY;
    return row;
  }

  /** The error for finding something else here. */
  expected(what: string): TablemeshError {
    const found = this.#text.charAt(this.at);
    const mistake = MISTAKES.find(([start]) => start.test(found));
    return this.#invalid(mistake ? `it has ${mistake[1]}` : `expected ${what}`);
  }

  #value(depth: number): Json {
    const first = this.peek();
    if (first === '"') return this.#string();
    if (first !== '{' && first !== '[') return this.#word();
    if (depth > this.#maxDepth) {
      throw new TablemeshError(
        'LIMIT_EXCEEDED',
        `${this.#place} nests more than ${MAX_DEPTH} levels deep. Flatten the row.`,
      );
    }
    this.at++;
    return first === '{' ? this.#object(depth) : this.#array(depth);
  }

  #object(depth: number): Json {
    const object: Record<string, Json> = {};
    if (this.take('}')) return object;
    do {
      if (this.peek() === '}') throw this.#invalid('it has a comma before "}"');
      if (this.peek() !== '"') throw this.expected('a field name in double quotes');
      const field = this.#string();
      if (!this.take(':')) throw this.expected('":" after a field name');
      const value = this.#value(depth + 1);
      if (field !== '__proto__') object[field] = value;
      else Object.defineProperty(object, field, { value, enumerable: true, writable: true, configurable: true });
    } while (this.take(','));
    if (!this.take('}')) throw this.expected('"," or "}"');
    return object;
  }

  #array(depth: number): Json {
    const array: Json[] = [];
    if (this.take(']')) return array;
    do {
      if (this.peek() === ']') throw this.#invalid('it has a comma before "]"');
      array.push(this.#value(depth + 1));
    } while (this.take(','));
    if (!this.take(']')) throw this.expected('"," or "]"');
    return array;
  }

  #string(): string {
    const start = this.at;
    let escaped = false;
    STRING_STOP.lastIndex = start + 1;
    for (;;) {
      if (!STRING_STOP.test(this.#text)) throw INCOMPLETE;
      const stop = this.#text[STRING_STOP.lastIndex - 1];
      if (stop === '"') break;
      if (stop === '\n') throw this.#invalid('a string has no closing quote');
      if (stop !== '\\') throw this.#invalid('a string holds a tab or control character that is not escaped');
      escaped = true;
      STRING_STOP.lastIndex++;
    }
    this.at = STRING_STOP.lastIndex;
    if (!escaped) return this.#text.slice(start + 1, this.at - 1);
    try {
      return JSON.parse(this.#text.slice(start, this.at));
    } catch {
      throw this.#invalid('a string holds a backslash that is not doubled and starts no escape');
    }
  }

  #word(): Json {
    WORD.lastIndex = this.at;
    WORD.test(this.#text);
    if (WORD.lastIndex === this.#text.length) throw INCOMPLETE;
    const word = this.#text.slice(this.at, WORD.lastIndex);
    if (!word) throw this.expected('a value');
    this.at = WORD.lastIndex;
    if (word === 'true') return true;
    if (word === 'false') return false;
    return word === 'null' ? null : this.#number(word);
  }

  #number(word: string): number | bigint {
    const parts = NUMBER.exec(word);
    if (!parts && /^(NaN|-?Infinity)$/.test(word)) throw this.#invalid('it has NaN or Infinity, which JSON lacks');
    if (!parts) throw this.#invalid('a value without quotes is not a JSON number, true, false or null');
    const [, whole, fraction = '', exponent] = parts;
    const number = Number(word);
    if (Math.abs(number) <= Number.MAX_SAFE_INTEGER) return number;
    if (!exponent && !/[1-9]/.test(fraction)) return BigInt(whole);
    if (Number.isFinite(number)) return number;
    throw new TablemeshError(
      'INVALID_VALUE',
      `${this.#place} has a number too large for a double. Write it as a string.`,
    );
  }

  #invalid(why: string): TablemeshError {
    return new JsonSyntaxError(this.#place, why);
  }

  get #place(): string {
    return `line ${this.line}${this.#rowLine < this.line ? `, in the row that starts on line ${this.#rowLine},` : ''}`;
  }
}

/** Reads a text that is one value, and passes that through `convert`. */
export function wholeJson(
  text: string,
  refusal: (why: string) => TablemeshError,
  convert = (json: Json): unknown => json,
): unknown {
  const cursor = new JsonCursor(`${text.replace(/\r\n?/g, '\n')}\n`, 1);
  try {
    const json = cursor.row();
    if (cursor.skipSpace()) throw cursor.expected('nothing after the value');
    return convert(json);
  } catch (error) {
    if (error === INCOMPLETE) throw refusal('it ends early');
    throw refusal(error instanceof JsonSyntaxError ? error.why : messageOf(error).replace(/\.$/, ''));
  }
}
