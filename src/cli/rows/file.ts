import { createReadStream } from 'node:fs';
import { codeOf, messageOf, TablemeshError } from '../../base/error.js';
import { printable } from '../printable.js';
import { checkRow, type Row } from './check.js';
import { type NumberedValue, RowSplitter, type SplitOptions } from './splitter.js';
import { decodeText } from './text-decoder.js';

export interface NumberedRow {
  row: Row;
  /** The line on which the row starts, from 1. */
  line: number;
}

export interface ReadRowsOptions extends SplitOptions {
  /** Whether every row must have a usable key at `key`. Default: true. */
  checkKeys?: boolean;
  /** What errors call the source. Default: its path. */
  name?: string;
}

/** A path, or a stream of bytes. */
export type RowSource = string | AsyncIterable<Uint8Array | string>;

const FILE_PROBLEMS: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such file. Check the path.',
  ENOTDIR: 'there is no such file. Check the path.',
  EISDIR: 'it is a directory. Name a JSON or JSON Lines file.',
  EACCES: 'permission denied. Make it readable for this user.',
};

/**
 * Streams the rows of a JSON array or of JSON Lines, in UTF-8 or UTF-16. An integer that a double cannot be trusted
 * with arrives as a bigint. Errors are one line and quote no row's values. Earlier rows may have been yielded by
 * then, so a caller that wants all or none writes only after the last.
 */
export async function* readRows(source: RowSource, options: ReadRowsOptions = {}): AsyncGenerator<NumberedRow> {
  const { key, checkKeys = true, name = typeof source === 'string' ? source : 'the input' } = options;
  const splitter = new RowSplitter(options);
  const checked = ({ value, line }: NumberedValue): NumberedRow => ({
    row: checkRow(value, line, checkKeys ? key : undefined),
    line,
  });
  try {
    for await (const text of decodeText(bytesOf(source))) {
      for (const value of splitter.push(text)) yield checked(value);
    }
    for (const value of splitter.end()) yield checked(value);
  } catch (error) {
    if (!(error instanceof TablemeshError)) throw error;
    const message = printable(`Cannot read ${name}: ${error.message}`);
    throw new TablemeshError(error.code, message, error.cause ? { cause: error.cause } : undefined);
  }
}

async function* bytesOf(source: RowSource): AsyncGenerator<Uint8Array> {
  try {
    for await (const chunk of typeof source === 'string' ? createReadStream(source) : source) {
      yield typeof chunk === 'string' ? Buffer.from(chunk) : chunk;
    }
  } catch (cause) {
    throw new TablemeshError('FILE_ERROR', FILE_PROBLEMS[codeOf(cause) ?? ''] ?? `${messageOf(cause)}.`, { cause });
  }
}
