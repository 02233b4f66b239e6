import { createReadStream } from 'node:fs';
import { getBOMEncoding, TextDecoder } from '@exodus/bytes/encoding.js';
import { codeOf, messageOf, TablemeshError } from '../../base/error.js';
import { printable } from '../printable.js';

/** A path, or a stream of bytes. */
export type RowSource = string | AsyncIterable<Uint8Array | string>;

export interface TextOptions {
  /** Of text that has no byte-order mark. Default: UTF-8. */
  encoding?: string;
  /** What errors call the source. Default: its path. */
  name?: string;
}

/** Cuts a text into items as it arrives. Its errors follow "Cannot read FILE: ". */
export interface Splitter<Item> {
  /** The line on which the text so far ends. */
  readonly lastLine: number;
  push(text: string): Iterable<Item>;
  end(): Iterable<Item> | Promise<Iterable<Item>>;
}

const LONGEST_MARK_BYTES = 3;
const FILE_PROBLEMS: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such file. Check the path.',
  ENOTDIR: 'there is no such file. Check the path.',
  EISDIR: 'it is a directory. Name a file.',
  EACCES: 'permission denied. Make it readable for this user.',
};

/** Makes every line end a line feed, wherever the text is cut. */
export class LineEnds {
  #afterReturn = false;

  unify(text: string): string {
    const rest = this.#afterReturn && text[0] === '\n' ? text.slice(1) : text;
    if (text) this.#afterReturn = text.endsWith('\r');
    return rest.replace(/\r\n?/g, '\n');
  }
}

/**
 * Streams the items of a user's file. Errors are one line and quote no row's values. Earlier items may have been
 * yielded by then, so a caller that wants all or none writes only after the last.
 */
export async function* split<Item>(
  source: RowSource,
  splitter: Splitter<Item>,
  options: TextOptions,
): AsyncGenerator<Item> {
  const { encoding = 'utf-8', name = typeof source === 'string' ? source : 'the input' } = options;
  try {
    for await (const text of decode(bytesOf(source), encoding, () => splitter.lastLine))
      for (const item of splitter.push(text)) yield item;
    for (const item of await splitter.end()) yield item;
  } catch (error) {
    if (!(error instanceof TablemeshError)) throw error;
    const message = printable(`Cannot read ${name}: ${error.message}`);
    throw new TablemeshError(error.code, message, error.cause ? { cause: error.cause } : undefined);
  }
}

/**
 * Yields the text before an invalid byte, then throws. Node's own `TextDecoder` would not do: it picks no encoding by
 * its mark, and lets some invalid bytes through.
 */
async function* decode(chunks: AsyncIterable<Uint8Array>, given: string, line: () => number): AsyncGenerator<string> {
  let decoders: InstanceType<typeof TextDecoder>[] | undefined;
  for await (const chunk of chunks) {
    // A decoder does not say where it failed, so a second stays one chunk behind, to go over that chunk by the byte.
    decoders ??= [0, 1].map(() => new TextDecoder(getBOMEncoding(chunk) ?? given, { fatal: true }));
    const options = { stream: chunk.length > 0 };
    let text = '';
    try {
      for (const decoder of decoders) text = decoder.decode(chunk, options);
    } catch {
      try {
        for (const byte of chunk) text += decoders[1].decode(Uint8Array.of(byte), options);
      } catch {
        // The text ends at that byte.
      }
      yield text;
      throw new TablemeshError(
        'INVALID_VALUE',
        `line ${line()} is not valid ${decoders[0].encoding.toUpperCase()}. If the file is in a legacy code page, such as Windows-1252, name that in --encoding. If not, it is damaged or cut short.`,
      );
    }
    yield text;
  }
}

/** The first chunk holds the whole of any byte-order mark. The last is empty. */
async function* bytesOf(source: RowSource): AsyncGenerator<Uint8Array> {
  let start: Buffer | undefined = Buffer.alloc(0);
  try {
    for await (const chunk of typeof source === 'string' ? createReadStream(source) : source) {
      const bytes: Buffer = start ? Buffer.concat([start, Buffer.from(chunk)]) : Buffer.from(chunk);
      start = start && bytes.length < LONGEST_MARK_BYTES ? bytes : undefined;
      if (!start && bytes.length > 0) yield bytes;
    }
  } catch (cause) {
    throw new TablemeshError('FILE_ERROR', FILE_PROBLEMS[codeOf(cause) ?? ''] ?? `${messageOf(cause)}.`, { cause });
  }
  if (start?.length) yield start;
  yield Buffer.alloc(0);
}
