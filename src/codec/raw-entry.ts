import { afterVarint, type Bytes, bytesOf, readLatin1 } from './bytes.js';
import type { Packed } from './entry.js';

const NOWHERE = bytesOf(Buffer.alloc(0));

/**
 * A plain write of a value whose key and value are still bytes, so that it can pass between links, files and pages with
 * no string or object made of it. One is filled again for each row: it is good only until the call returns.
 */
export class RawEntry {
  source: Bytes = NOWHERE;
  /** The key, as a tagged value. */
  keyAt = 0;
  keyEnd = 0;
  /** The value, with its length before it. */
  valueAt = 0;
  valueEnd = 0;
  // Not whole numbers, so that V8 keeps these fields as doubles from the start.
  stamp = Number.NaN;
  origin = Number.NaN;
  deadline = Number.NaN;
  base = Number.NaN;
  /** The row after this one, if that has been read already. */
  next: RawEntry | undefined = undefined;
  /** For the storage to use. Whoever fills in a key clears the flag. */
  hash = 0;
  isHashed = false;

  packed(): Packed {
    const { bytes } = this.source;
    return readLatin1(bytes, afterVarint(bytes, this.valueAt), this.valueEnd);
  }

  /** So that one which is kept holds no page alive. */
  release(): void {
    this.source = NOWHERE;
  }
}
