import { crc32 } from 'node:zlib';
import { codeOf, messageOf, TablemeshError } from '../base/error.js';
import { MAX_MESSAGE_BYTES, MIB } from '../base/limits.js';
import type { Steps } from '../base/runtime.js';
import { ByteReader } from '../codec/byte-reader.js';
import { type RecordSink, readRecords } from '../codec/records.js';
import {
  BLOCK_HEADER_BYTES,
  FILE_HEADER_BYTES,
  FILE_KINDS,
  type FileKind,
  type FileLabel,
  FORMAT_VERSION,
  headerChecksum,
  MAGIC,
} from './block-format.js';
import type { File } from './file-system.js';

const READ_AHEAD_BYTES = MIB;
const GZIP = Buffer.of(0x1f, 0x8b);

/** Reads a file of blocks, and says what is wrong with one that cannot be read. */
export class BlockReader {
  readonly size: number;
  readonly version: number;
  readonly kind: FileKind;
  readonly salt: number;
  readonly label: FileLabel;
  /** Of the log before this one, or 0 if it does not say. */
  readonly previousBytes: number;
  /** The end of the last whole block that was read. */
  position = FILE_HEADER_BYTES;
  readonly #file: File;
  readonly #path: string;
  readonly #advice: string;
  /** Used again for each read, so a block is good only until the next. Fresh memory took a tenth of a restore. */
  #space: Buffer = Buffer.alloc(0);
  #window = this.#space;
  #windowAt = 0;
  /** Of the last block that was read. */
  #checksum = 0;

  /** `advice` says how to recover from damage. */
  constructor(file: File, path: string, kinds: readonly FileKind[], advice: string) {
    this.#file = file;
    this.#path = path;
    this.#advice = advice;
    this.size = file.size();
    const header = file.read(0, Buffer.alloc(FILE_HEADER_BYTES));
    if (header.length === 0) throw this.#corrupt('is empty');
    if (header.subarray(0, 2).equals(GZIP)) throw this.#corrupt('is compressed with gzip. Decompress it first');
    if (!MAGIC.subarray(0, header.length).equals(header.subarray(0, MAGIC.length)))
      throw this.#corrupt(`is not a tablemesh ${kinds[0]}`);
    if (header.length < FILE_HEADER_BYTES) throw this.#truncated();
    if (header.readUInt32LE(20) !== crc32(header.subarray(0, 20))) throw this.#altered(0);
    this.version = header.readUInt32LE(8);
    if (this.version > FORMAT_VERSION) {
      throw new TablemeshError(
        'UNSUPPORTED_VERSION',
        `${path} is of a newer format, version ${this.version}, and this release reads up to ${FORMAT_VERSION}. Upgrade tablemesh.`,
      );
    }
    this.kind = FILE_KINDS[header.readUInt32LE(12)];
    if (!kinds.includes(this.kind))
      throw this.#corrupt(`is not a tablemesh ${kinds[0]}, but a ${this.kind ?? 'file of an unknown kind'}`);
    this.salt = header.readUInt32LE(16);
    const first = new ByteReader(this.#next());
    this.label = this.#parsing(() => ({ cluster: first.text(), createdAt: first.whole() }));
    this.previousBytes = this.kind === 'log' && !first.done ? this.#parsing(() => first.whole()) : 0;
  }

  /** Whether a dump ends as one does. It reads nothing else. */
  get hasEnd(): boolean {
    return this.#lengthAt(this.size - BLOCK_HEADER_BYTES) === 0;
  }

  /**
   * Reads a dump or a snapshot to its end, a block each step. It notes their checksums in `checked`. Given those of an
   * earlier pass, it need not go through the values again.
   */
  *whole(sink: Partial<RecordSink>, checked: number[] = []): Steps {
    const isAgain = checked.length > 0;
    for (let count = 0; ; count++) {
      const block = this.#next();
      if (!isAgain) checked.push(this.#checksum);
      else if (checked[count] !== this.#checksum) throw this.#corrupt('was changed while it was being read');
      if (block.length === 0) break;
      this.#parsing(() => readRecords(block, sink, isAgain));
      yield;
    }
    if (this.position !== this.size) throw this.#corrupt('has been altered: there is more after its end');
  }

  /** Reads a log. If `mayBeTorn`, it stops at a bad block that has no good one after it. */
  log(sink: Partial<RecordSink>, mayBeTorn: boolean): void {
    this.blocks((block) => readRecords(block, sink), mayBeTorn);
  }

  /** The same, block by block. The first `whole` of them must be there. */
  blocks(take: (block: Buffer) => void, mayBeTorn: boolean, whole = 0): void {
    for (let count = 0; this.position < this.size || count < whole; count++) {
      const found = this.#blockAt(this.position);
      if (!found && mayBeTorn && count >= whole && !this.#hasBlockAfter(this.position)) return;
      const block = this.#next(found);
      this.#parsing(() => take(block));
    }
  }

  /** For a log that `next` follows. A cut at the end of a block shows in no other way. */
  checkFollowedBy(next: BlockReader): void {
    if (this.size < next.previousBytes) throw this.#truncated();
  }

  #next(block = this.#blockAt(this.position)): Buffer {
    if (!block) {
      const length = this.#lengthAt(this.position);
      const cut = this.position + BLOCK_HEADER_BYTES + Math.max(0, length) > this.size;
      throw cut ? this.#truncated() : this.#altered(this.position);
    }
    this.position += BLOCK_HEADER_BYTES + block.length;
    return block;
  }

  #blockAt(position: number): Buffer | undefined {
    const length = this.#lengthAt(position);
    if (length < 0 || position + BLOCK_HEADER_BYTES + length > this.size) return undefined;
    const block = this.#read(position, BLOCK_HEADER_BYTES + length);
    const payload = block.subarray(BLOCK_HEADER_BYTES);
    this.#checksum = crc32(payload);
    return payload.length === length && this.#checksum === block.readUInt32LE(4) ? payload : undefined;
  }

  /** -1 unless a valid header stands there. */
  #lengthAt(position: number): number {
    const header = this.#read(position, BLOCK_HEADER_BYTES);
    if (header.length < BLOCK_HEADER_BYTES) return -1;
    const length = header.readUInt32LE(0);
    return length <= MAX_MESSAGE_BYTES && header.readUInt32LE(8) === headerChecksum(header, this.salt, position)
      ? length
      : -1;
  }

  #hasBlockAfter(start: number): boolean {
    const skipped = Math.max(1, this.#lengthAt(start));
    for (let position = start + skipped; position + BLOCK_HEADER_BYTES < this.size; position++) {
      if (this.#blockAt(position)) return true;
    }
    return false;
  }

  #read(position: number, length: number): Buffer {
    const wanted = Math.min(length, this.size - position);
    if (position < this.#windowAt || position + wanted > this.#windowAt + this.#window.length) {
      const size = Math.min(Math.max(length, READ_AHEAD_BYTES), this.size - position);
      if (size > this.#space.length) this.#space = Buffer.allocUnsafe(size);
      this.#window = this.#file.read(position, this.#space.subarray(0, size));
      this.#windowAt = position;
    }
    return this.#window.subarray(position - this.#windowAt, position - this.#windowAt + wanted);
  }

  #parsing<Result>(parse: () => Result): Result {
    try {
      return parse();
    } catch (error) {
      if (codeOf(error) !== 'MALFORMED') throw error;
      throw this.#corrupt(`has been altered before byte ${this.position} (${messageOf(error).slice(0, -1)})`);
    }
  }

  #truncated(): TablemeshError {
    return this.#corrupt(`is truncated: it ends early, after ${this.size} bytes`);
  }

  #altered(position: number): TablemeshError {
    return this.#corrupt(`has been altered or damaged: the checksum at byte ${position} does not match`);
  }

  #corrupt(what: string): TablemeshError {
    return new TablemeshError('CORRUPT_FILE', `${this.#path} ${what}. ${this.#advice}`);
  }
}
