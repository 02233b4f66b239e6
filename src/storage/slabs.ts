import { KIB, MIB } from '../base/limits.js';
import type { Cancel, Runtime } from '../base/runtime.js';
import { unmap } from '../base/unmap.js';
import { type Bytes, bytesOf } from '../codec/bytes.js';

export interface SlabSizes {
  /** A smaller block always comes from `malloc`. */
  readonly leastBytes: number;
  /** So do larger ones, while together they take no more than this. */
  readonly mallocBytes: number;
  readonly slabBytes: number;
}

/** glibc maps a block of over 32 MiB by itself, and unmaps it when it is freed. It keeps the space of smaller ones. */
const SIZES: SlabSizes = { leastBytes: 32 * KIB, mallocBytes: 16 * MIB, slabBytes: 33 * MIB };
/** Free blocks wait this long for another use, before their memory goes back to the system. */
const TRIM_MS = 1000;
/** Of a slab, what one step of a trim may move, and what is not worth one. */
const STEP_SHARE = 1 / 16;

export interface Owner {
  /** The owner copies what it needs of its block to this one, and keeps that. */
  moveTo(block: Block): void;
}

export class Block {
  readonly space: Bytes;
  readonly slab: Slab | undefined;
  owner: Owner | undefined;
  /** Readers that count on its bytes staying as they are. */
  loans = 0;

  constructor(bytes: Buffer, slab?: Slab) {
    this.space = bytesOf(bytes);
    this.slab = slab;
  }

  get size(): number {
    return this.space.bytes.length;
  }
}

class Slab {
  readonly bytes: Buffer;
  /** In use or lent. */
  readonly blocks = new Set<Block>();
  used = 0;
  end = 0;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
  }
}

/** Sixteen sizes to each doubling, so that a free block finds another use. */
function roundUp(size: number): number {
  const step = 2 ** Math.max(0, 27 - Math.clz32(size));
  return Math.ceil(size / step) * step;
}

/** Ends the loans that their readers have forgotten. */
const LOANS = new FinalizationRegistry<() => void>((end) => end());

/** The memory of one node's pages. Most is cut from slabs, and one that is much unused is emptied and given back. */
export class Slabs {
  readonly #runtime: Runtime;
  readonly #sizes: SlabSizes;
  /** But for those that are being emptied. */
  readonly #slabs = new Set<Slab>();
  /** By size. */
  readonly #free = new Map<number, Block[]>();
  #tail: Slab | undefined;
  /** Fresh memory makes the collector run, and costs a fault for each 4 KiB. */
  #spare: Block | undefined;
  /** Of the blocks that are not small. */
  #used = 0;
  #cancelTrim: Cancel | undefined;
  #closed = false;

  constructor(runtime: Runtime, sizes = SIZES) {
    this.#runtime = runtime;
    this.#sizes = sizes;
  }

  /** Of at least `size` bytes. One that `staysPut` is never copied elsewhere. */
  allocate(size: number, owner: Owner | undefined, staysPut = false): Block {
    const { leastBytes, mallocBytes } = this.#sizes;
    const fromSlab = size >= leastBytes && !staysPut && this.#used + size > mallocBytes;
    const block = fromSlab ? this.#cut(roundUp(size)) : this.#malloc(size);
    block.owner = owner;
    if (block.size >= leastBytes) this.#used += block.size;
    return block;
  }

  free(block: Block): void {
    block.owner = undefined;
    if (block.size >= this.#sizes.leastBytes) this.#used -= block.size;
    if (block.loans === 0) this.#reclaim(block);
  }

  /** Keeps the blocks as they are until the result is called, or `reader` is collected. */
  lend(blocks: readonly Block[], reader: object): () => void {
    const end = this.#loan([...blocks]);
    if (blocks.length > 0) LOANS.register(reader, end);
    return end;
  }

  /** Once every block is free. */
  close(): void {
    this.#closed = true;
    this.#cancelTrim?.();
    for (const slab of this.#slabs) this.#retire(slab);
  }

  /** Apart from `lend`, so that what it returns does not hold the reader. */
  #loan(blocks: Block[]): () => void {
    for (const block of blocks) block.loans++;
    return () => {
      for (const block of blocks.splice(0)) if (--block.loans === 0 && !block.owner) this.#reclaim(block);
    };
  }

  #malloc(size: number): Block {
    const spare = this.#spare;
    if (spare?.size !== size) return new Block(Buffer.allocUnsafeSlow(size));
    this.#spare = undefined;
    return spare;
  }

  #cut(size: number): Block {
    let block = this.#free.get(size)?.pop();
    if (!block) {
      const slab = this.#tail && this.#tail.end + size <= this.#tail.bytes.length ? this.#tail : this.#addSlab();
      block = new Block(slab.bytes.subarray(slab.end, slab.end + size), slab);
      slab.end += size;
    }
    const slab = block.slab as Slab;
    slab.blocks.add(block);
    slab.used += size;
    return block;
  }

  #addSlab(): Slab {
    this.#tail = new Slab(Buffer.allocUnsafeSlow(this.#sizes.slabBytes));
    this.#slabs.add(this.#tail);
    return this.#tail;
  }

  #reclaim(block: Block): void {
    const { slab, size } = block;
    if (!slab) {
      if (size >= this.#sizes.leastBytes) this.#spare = size <= this.#used ? block : undefined;
      return;
    }
    slab.blocks.delete(block);
    slab.used -= size;
    if (this.#slabs.has(slab)) {
      const free = this.#free.get(size);
      if (free) free.push(block);
      else this.#free.set(size, [block]);
      this.#trimSoon();
    } else if (slab.used === 0) {
      unmap(slab.bytes);
    }
  }

  #trimSoon(): void {
    this.#cancelTrim ??= this.#runtime.after(TRIM_MS, () => this.#trim());
  }

  /** One step: it moves some blocks out of `emptying`, or else chooses a slab to empty. */
  #trim(emptying?: Slab): void {
    if (this.#closed) return;
    const stepBytes = STEP_SHARE * this.#sizes.slabBytes;
    const slab = emptying ?? this.#sparsest(stepBytes);
    if (!slab) {
      this.#cancelTrim = undefined;
      return;
    }
    if (!emptying) this.#retire(slab);
    let moved = 0;
    for (const block of slab.blocks) {
      const { owner, size } = block;
      if (!owner || moved >= stepBytes) continue;
      owner.moveTo(this.allocate(size, owner));
      this.free(block);
      moved += size;
    }
    this.#runtime.defer(() => this.#trim(moved > 0 ? slab : undefined));
  }

  /** If a quarter of the slabs' memory is unused. */
  #sparsest(leastBytes: number): Slab | undefined {
    const slabs = [...this.#slabs].sort((one, other) => one.used / one.end - other.used / other.end);
    const unused = slabs.reduce((bytes, { end, used }) => bytes + end - used, 0);
    return unused > Math.max(this.#used / 3, leastBytes) || slabs[0]?.used === 0 ? slabs[0] : undefined;
  }

  /** It is unmapped once its last block is free. */
  #retire(slab: Slab): void {
    this.#slabs.delete(slab);
    if (slab === this.#tail) this.#tail = undefined;
    for (const [size, blocks] of this.#free) {
      const others = blocks.filter((block) => block.slab !== slab);
      if (others.length > 0) this.#free.set(size, others);
      else this.#free.delete(size);
    }
    if (slab.used === 0) unmap(slab.bytes);
  }
}
