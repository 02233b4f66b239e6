import { malformed } from '../base/error.js';
import { MAX_DEPTH } from '../base/limits.js';
import * as Tag from './tags.js';

const { SHORT_TEXT, OBJECT, ARRAY, MAP, SET, LATIN1, UTF8, UTF16 } = Tag;

/** What follows each tag: that many bytes, or one of these. */
const VARINT = -1;
const BLOB = -2;
const ITEMS = -3;
const UNKNOWN = -4;
const FOLLOWS = new Int8Array(SHORT_TEXT).fill(UNKNOWN);
for (const [follows, tags] of [
  [0, [Tag.UNDEFINED, Tag.NULL, Tag.FALSE, Tag.TRUE]],
  [8, [Tag.DOUBLE, Tag.DATE]],
  [VARINT, [Tag.INTEGER, Tag.NEGATIVE_INTEGER]],
  [BLOB, [LATIN1, UTF8, UTF16, Tag.BIGINT, Tag.NEGATIVE_BIGINT, Tag.BUFFER, Tag.UINT8_ARRAY]],
  [ITEMS, [ARRAY, OBJECT, MAP, SET]],
] as const) {
  for (const tag of tags) FOLLOWS[tag] = follows;
}

/**
 * Checks `count` encoded values from a peer or a file, of which the first `names` must be texts. Returns where they
 * end, which is past the input if the last is cut short.
 */
export function afterValues(bytes: Buffer, start: number, count: number, names: number, depth: number): number {
  const { length } = bytes;
  let at = start;
  for (let index = 0; index < count; index++) {
    if (at >= length) throw malformed('it ends too early');
    const tag = bytes[at++];
    if (tag >= SHORT_TEXT) {
      at += tag - SHORT_TEXT;
      continue;
    }
    const follows = FOLLOWS[tag];
    if (follows === UNKNOWN || (index < names && tag !== LATIN1 && tag !== UTF8 && tag !== UTF16))
      throw malformed('a type tag is unknown or out of place');
    if (follows >= 0) {
      at += follows;
      continue;
    }
    if (follows === ITEMS && depth >= MAX_DEPTH) throw malformed('a value is nested too deeply');
    let number = 0;
    for (let shift = 0, byte = 0x80; byte >= 0x80; shift += 7) {
      if (at >= length) throw malformed('it ends too early');
      byte = bytes[at++];
      if (shift === 28 && byte > 7) throw malformed('a length is too large');
      number |= (byte & 0x7f) << shift;
    }
    if (follows === BLOB) at += number;
    else if (follows === ITEMS)
      at = afterValues(
        bytes,
        at,
        tag === OBJECT || tag === MAP ? 2 * number : number,
        tag === OBJECT ? number : 0,
        depth + 1,
      );
  }
  return at;
}
