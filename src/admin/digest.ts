import { crc32 } from 'node:zlib';

/** A sum over writes, whatever their order. */
export class Digest {
  value = 0;
  readonly #write = Buffer.alloc(16);

  add(origin: number, stamp: number): void {
    this.#write.writeDoubleLE(origin, 0);
    this.#write.writeDoubleLE(stamp, 8);
    this.value = (this.value + crc32(this.#write)) % 2 ** 48;
  }
}
