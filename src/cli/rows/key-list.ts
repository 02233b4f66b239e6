import { TablemeshError } from '../../base/error.js';
import { MAX_KEY_BYTES, MAX_VALUE_BYTES } from '../../base/limits.js';
import { spellKey } from '../../codec/array-key.js';
import type { Key } from '../../codec/entry.js';
import { isTableKey } from '../../codec/key.js';
import { isMasked } from '../../dashboard/mask.js';
import { MAX_CHOSEN_KEYS } from '../../disk/restore-choice.js';
import { nameOf } from '../flags.js';
import { keysOf } from './key.js';
import { LineEnds, type Splitter, split } from './text.js';

/** What one argument or line may mean, the likelier first. A line of `diff` names its table too. */
export interface NamedKey {
  readonly keys: readonly Key[];
  readonly table?: string;
}

function jsonOf(text: string): unknown {
  try {
    return /^["{]/.test(text) ? JSON.parse(text) : undefined;
  } catch {
    return undefined;
  }
}

/** A key to a line: bare, or as JSON, or in a line of `diff --json`. */
class KeySplitter implements Splitter<NamedKey> {
  lastLine = 1;
  readonly #tables: readonly string[] | undefined;
  readonly #ends = new LineEnds();
  #rest = '';

  constructor(tables: readonly string[] | undefined) {
    this.#tables = tables;
  }

  *push(text: string): Generator<NamedKey> {
    const lines = this.#ends.unify(text).split('\n');
    lines[0] = this.#rest + lines[0];
    this.#rest = lines.pop() as string;
    for (const line of lines) {
      if (line.trim() !== '') yield* this.#keysIn(line);
      this.lastLine++;
    }
    if (this.#rest.length > 8 * MAX_VALUE_BYTES) throw this.#tooLong();
  }

  end(): Iterable<NamedKey> {
    return this.push('\n');
  }

  #keysIn(line: string): NamedKey[] {
    const json = jsonOf(line.trim());
    const { table, key, change } = Object(json);
    if (change !== undefined && isTableKey(key)) {
      if (this.#tables && !this.#tables.includes(table)) return [];
      if (!isMasked(spellKey(key))) return [{ keys: [spellKey(key)], table }];
      throw new TablemeshError('INVALID_KEY', `line ${this.lastLine} has a masked key. Run diff with --reveal.`);
    }
    if (line.includes('\0'))
      throw new TablemeshError('INVALID_VALUE', `line ${this.lastLine} has a zero byte. Save the file as UTF-8.`);
    if (Buffer.byteLength(line) > MAX_KEY_BYTES) throw this.#tooLong();
    const texts = typeof json === 'string' ? [json, line] : [line, line.trim()];
    return [{ keys: [...new Set(texts.flatMap((text) => keysOf('', text, {})))] }];
  }

  #tooLong(): TablemeshError {
    return new TablemeshError('LIMIT_EXCEEDED', `line ${this.lastLine} is too long for a key. Give one to a line.`);
  }
}

/** Those of `--key` and `--keys-from`. `undefined` if neither is given. */
export async function namedKeys(
  given: readonly string[] | undefined,
  file: string | undefined,
  tables: readonly string[] | undefined,
): Promise<NamedKey[] | undefined> {
  const named = given?.map((text): NamedKey => ({ keys: keysOf(tables?.[0] ?? 'the table', text, {}) }));
  if (file === undefined) return named;
  const all = named ?? [];
  const name = nameOf(file);
  for await (const keys of split(file === '-' ? process.stdin : file, new KeySplitter(tables), { name })) {
    if (all.push(keys) > MAX_CHOSEN_KEYS)
      throw new TablemeshError(
        'LIMIT_EXCEEDED',
        `${name} has over ${MAX_CHOSEN_KEYS} keys. Restore fewer at a time, or the whole table.`,
      );
  }
  return all;
}
