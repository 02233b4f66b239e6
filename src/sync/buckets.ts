import { malformed } from '../base/error.js';
import type { Steps } from '../base/runtime.js';
import type { Entry } from '../codec/entry.js';
import type { Store } from '../replica/store.js';

const DIGEST_BYTES = 4;
const MAX_BUCKETS = 1 << 17;

function mix(hash: number, word: number): number {
  let mixed = Math.imul(hash ^ word, 0x85ebca6b);
  mixed = Math.imul(mixed ^ (mixed >>> 15), 0xc2b2ae35);
  return mixed ^ (mixed >>> 13);
}

/** Origin and stamp name an entry, so its key and value need no hashing. */
function hashOf({ origin, stamp }: Entry, seed: number): number {
  return mix(mix(mix(mix(seed, stamp | 0), (stamp / 2 ** 32) | 0), origin | 0), (origin / 2 ** 32) | 0) >>> 0;
}

/** One way to deal a table's rows into buckets. A fresh salt each time keeps a collision from lasting. */
export class Buckets {
  readonly count: number;
  readonly salt: number;

  constructor(count: number, salt: number) {
    this.count = Math.max(1, Math.min(MAX_BUCKETS, Math.ceil(count)));
    this.salt = salt % 2 ** 31;
  }

  /** The buckets that a peer made these digests with. */
  static behind(digests: Buffer, salt: number): Buckets {
    const buckets = new Buckets(digests.length / DIGEST_BYTES, salt);
    if (buckets.count * DIGEST_BYTES !== digests.length) throw malformed('digests are of a wrong length');
    return buckets;
  }

  /** A byte for each bucket: 1 where the two differ. */
  static differences(digests: Buffer, others: Buffer): Buffer {
    const differing = Buffer.alloc(digests.length / DIGEST_BYTES);
    for (let at = 0; at < digests.length; at++)
      if (digests[at] !== others[at]) differing[Math.floor(at / DIGEST_BYTES)] = 1;
    return differing;
  }

  of(entry: Entry): number {
    return hashOf(entry, this.salt) % this.count;
  }

  /** Of rows only: tombstones age out on each node at its own time. */
  *digests(store: Store | undefined): Steps<Buffer> {
    const digests = Buffer.alloc(this.count * DIGEST_BYTES);
    if (!store) return digests;
    yield* store.scan(0, true, (entry) => {
      const at = this.of(entry) * DIGEST_BYTES;
      digests.writeInt32LE((digests.readInt32LE(at) + hashOf(entry, ~this.salt)) | 0, at);
      return false;
    });
    return digests;
  }
}
