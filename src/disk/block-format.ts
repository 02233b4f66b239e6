import { crc32 } from 'node:zlib';

/** The version of the file formats that this release writes, and the highest that it reads. */
export const FORMAT_VERSION = 1;

/** In the order of their codes. */
export const FILE_KINDS = ['dump', 'snapshot', 'log', 'raft'] as const;
export type FileKind = (typeof FILE_KINDS)[number];

/** The high bit and the line ends show a transfer that took the file for text. */
export const MAGIC = Buffer.from('\x89TMESH\r\n', 'latin1');
/** The magic, then four bytes each: version, kind, salt, and a checksum of all that. The same in every version. */
export const FILE_HEADER_BYTES = 24;
/** Four bytes each: the length of the payload, its checksum, and a checksum of those two. */
export const BLOCK_HEADER_BYTES = 12;

/** What the first block of a file says. */
export interface FileLabel {
  readonly cluster: string;
  /** Epoch milliseconds. */
  readonly createdAt: number;
}

/** A log's label goes on to say how long the log before it is, so that a cut of that one shows. 0 if it is not known. */
export interface LogLabel extends FileLabel {
  readonly previousBytes?: number;
}

/** Bound to the file's salt and the position, so a block that was moved, or stands inside a value, is not valid. */
export function headerChecksum(header: Buffer, salt: number, position: number): number {
  return crc32(header.subarray(0, 8), (salt ^ position) >>> 0);
}
