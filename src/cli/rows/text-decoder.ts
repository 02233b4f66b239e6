import { TablemeshError } from '../../base/error.js';
import { detectEncoding, SIGNATURE_BYTES, type TextEncoding } from './text-encoding.js';

/** Decodes UTF-8 or UTF-16, with every line ending as `\n`. Yields the text before an invalid byte, then throws. */
export async function* decodeText(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<string> {
  let encoding: TextEncoding | undefined;
  let pending: Buffer = Buffer.alloc(0);
  let afterReturn = false;
  let line = 1;

  function* drain(ended: boolean): Generator<string> {
    encoding ??= detectEncoding(pending);
    const length = ended ? pending.length : encoding.wholeLength(pending);
    const { text, valid } = encoding.decode(pending.subarray(0, length));
    pending = pending.subarray(length);
    if (text) {
      const lines = (afterReturn && text[0] === '\n' ? text.slice(1) : text).replace(/\r\n?/g, '\n');
      afterReturn = text.endsWith('\r');
      for (let at = lines.indexOf('\n'); at >= 0; at = lines.indexOf('\n', at + 1)) line++;
      yield lines;
    }
    if (!valid) throw new TablemeshError('INVALID_VALUE', `line ${line} ${encoding.complaint}`);
  }

  for await (const chunk of chunks) {
    pending = Buffer.concat([pending, chunk]);
    if (encoding || pending.length >= SIGNATURE_BYTES) yield* drain(false);
  }
  yield* drain(true);
}
