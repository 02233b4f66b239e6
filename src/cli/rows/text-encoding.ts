import { isUtf8 } from 'node:buffer';
import { TablemeshError } from '../../base/error.js';

export interface TextEncoding {
  /** What is wrong with a line that does not decode, and what to do. */
  readonly complaint: string;
  /** The length of `bytes` without a last character that the next chunk has to finish. */
  wholeLength(bytes: Buffer): number;
  /** When `valid` is false, `text` stops at the first invalid character. */
  decode(bytes: Buffer): { text: string; valid: boolean };
}

/** How many of a file's first bytes {@link detectEncoding} looks at. */
export const SIGNATURE_BYTES = 4;

const UNREADABLE: readonly (readonly [signature: RegExp, complaint: string])[] = [
  [/^(fffe0000|0000feff|(?!00)..000000|000000(?!00))/, 'it is UTF-32 text. Save it as UTF-8.'],
  [/^1f8b/, 'it is compressed with gzip. Decompress it first.'],
  [/^504b0304/, 'it is a zip archive or a spreadsheet. Save the rows as JSON or JSON Lines.'],
];

const UTF8: TextEncoding = {
  complaint: 'is not valid UTF-8. The text may be in a legacy code page, such as Windows-1252. Save it as UTF-8.',

  wholeLength(bytes) {
    for (let back = 1; back <= Math.min(3, bytes.length); back++) {
      const leadingOnes = Math.clz32(~(bytes[bytes.length - back] << 24));
      if (leadingOnes !== 1) return leadingOnes > back ? bytes.length - back : bytes.length;
    }
    return bytes.length;
  },

  decode(bytes) {
    if (isUtf8(bytes)) return { text: bytes.toString(), valid: true };
    const repaired = Buffer.from(bytes.toString());
    let same = 0;
    while (same < bytes.length && bytes[same] === repaired[same]) same++;
    return { text: bytes.toString('utf8', 0, UTF8.wholeLength(bytes.subarray(0, same))), valid: false };
  },
};

function utf16(order: 'little-endian' | 'big-endian'): TextEncoding {
  return {
    complaint: 'is not valid UTF-16. The file may be damaged or cut short. Save it again, as UTF-8.',

    wholeLength(bytes) {
      const even = bytes.length & ~1;
      const highByte = bytes[even - (order === 'little-endian' ? 1 : 2)];
      return highByte >= 0xd8 && highByte <= 0xdb ? even - 2 : even;
    },

    decode(bytes) {
      const even = bytes.subarray(0, bytes.length & ~1);
      const text = (order === 'little-endian' ? even : Buffer.from(even).swap16()).toString('utf16le');
      const lone = text.search(/\p{Surrogate}/u);
      return lone < 0 ? { text, valid: even.length === bytes.length } : { text: text.slice(0, lone), valid: false };
    },
  };
}

/** JSON begins with an ASCII character, so a zero byte gives UTF-16 away even without a byte-order mark. */
export function detectEncoding(start: Buffer): TextEncoding {
  const signature = start.toString('hex', 0, SIGNATURE_BYTES);
  for (const [pattern, complaint] of UNREADABLE) {
    if (pattern.test(signature)) throw new TablemeshError('INVALID_VALUE', complaint);
  }
  if (/^(fffe|..00)/.test(signature)) return utf16('little-endian');
  if (/^(feff|00..)/.test(signature)) return utf16('big-endian');
  return UTF8;
}
