import { crc32 } from 'node:zlib';
import { ByteWriter } from '../codec/byte-writer.js';
import {
  BLOCK_HEADER_BYTES,
  FILE_HEADER_BYTES,
  FILE_KINDS,
  type FileKind,
  FORMAT_VERSION,
  headerChecksum,
  type LogLabel,
  MAGIC,
} from './block-format.js';
import type { File, FileSystem } from './file-system.js';

type Sink = Pick<File, 'write'>;

/** Appends checksummed blocks to a file, or to a stream. */
export class BlockWriter<Target extends Sink = File> {
  readonly file: Target;
  size: number;
  readonly #salt: number;

  constructor(file: Target, salt: number, size: number) {
    this.file = file;
    this.#salt = salt;
    this.size = size;
  }

  /** Makes a new file. If that fails, none is left. */
  static create(files: FileSystem, path: string, kind: FileKind, label: LogLabel, randomId: number): BlockWriter {
    const file = files.open(path, 'create');
    try {
      return BlockWriter.begin(file, kind, label, randomId);
    } catch (error) {
      file.close();
      files.remove(path);
      throw error;
    }
  }

  /** Writes the header and the label. */
  static begin<Target extends Sink>(
    file: Target,
    kind: FileKind,
    label: LogLabel,
    randomId: number,
  ): BlockWriter<Target> {
    const salt = randomId % 2 ** 32;
    const header = Buffer.alloc(FILE_HEADER_BYTES);
    MAGIC.copy(header);
    header.writeUInt32LE(FORMAT_VERSION, 8);
    header.writeUInt32LE(FILE_KINDS.indexOf(kind), 12);
    header.writeUInt32LE(salt, 16);
    header.writeUInt32LE(crc32(header.subarray(0, 20)), 20);
    const first = new ByteWriter();
    first.text(label.cluster);
    first.double(Math.max(0, label.createdAt));
    if (label.previousBytes) first.double(label.previousBytes);

    const writer = new BlockWriter(file, salt, FILE_HEADER_BYTES);
    file.write(0, header);
    writer.append(first.written());
    return writer;
  }

  append(payload: Buffer): void {
    const block = Buffer.allocUnsafe(BLOCK_HEADER_BYTES + payload.length);
    block.writeUInt32LE(payload.length, 0);
    block.writeUInt32LE(crc32(payload), 4);
    block.writeUInt32LE(headerChecksum(block, this.#salt, this.size), 8);
    payload.copy(block, BLOCK_HEADER_BYTES);
    this.file.write(this.size, block);
    this.size += block.length;
  }

  /** An empty block ends a dump or a snapshot. */
  end(): void {
    this.append(Buffer.alloc(0));
  }
}
