import type { Steps } from '../../base/runtime.js';
import type { Entry, Key, Packed, TableHead } from '../../codec/entry.js';
import { type RecordWriter, STAMPS_PER_MS } from '../../codec/records.js';
import { LastWriteStore } from '../../replica/last-write-store.js';
import type { Capture, Cause, StoreHost } from '../../replica/store.js';
import type { VersionVector } from '../../replica/version-vector.js';
import { KeyQueue } from '../../storage/key-queue.js';
import { KeySets } from '../../storage/key-sets.js';
import type { Frozen } from '../../storage/slots.js';
import { type Bounds, defaultBounds, isStated, KEYV_OF } from './bounds.js';
import { TAGS_OF, type TagStore } from './tag-store.js';

/** A small cache keeps this many tombstones; a larger one, one for each row. */
const LEAST_TOMBSTONES = 10_000;

/** What a row takes beside its key and value, and each of its tags, in a full cache that is being written. Measured. */
const ROW_BYTES = 350;
const TAG_BYTES = 300;
/** No entry has this stamp, so a drop of it removes nothing. In a log it stands for a use of the row. */
const USE = 0;

/** A key is held twice: beside its value, and in the order of use. */
function weigh({ key, tags }: Entry, value: Packed): number {
  const keyBytes = typeof key === 'string' ? Buffer.byteLength(key) : 8;
  return ROW_BYTES + 2 * keyBytes + value.length + TAG_BYTES * (tags?.length ?? 0);
}

/** How many reloads of a stale row have come to nothing, and when the next may begin. */
export interface Backoff {
  readonly failures: number;
  readonly until: number;
}

const BITS = 2 ** 20;

function bitOf(key: Key): number {
  const text = String(key);
  let hash = 0x811c9dc5; // FNV-1a
  for (let index = 0; index < text.length; index++) hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
  return (hash ^ (hash >>> 20)) & (BITS - 1);
}

/** A set of keys in 128 KiB. It never misses one that was added, and takes more others for them as it fills. */
class KeyFilter {
  #bytes: Uint8Array | undefined;

  add(key: Key): void {
    const bit = bitOf(key);
    this.#bytes ??= new Uint8Array(BITS / 8);
    this.#bytes[bit >> 3] |= 1 << (bit & 7);
  }

  mayHave(key: Key): boolean {
    if (!this.#bytes) return false;
    const bit = bitOf(key);
    return (this.#bytes[bit >> 3] & (1 << (bit & 7))) !== 0;
  }
}

/** A last-write table that evicts, on this node alone, the rows that were used longest ago. */
export class CacheStore extends LastWriteStore {
  /**
   * Hears of each entry that was taken, the tombstone of an absent key too. `isRow` is false for a tombstone, and for a
   * row whose tag was deleted. Bound by the same rules as an observer.
   */
  onEntry: ((entry: Entry, isRow: boolean, local: boolean) => void) | undefined;
  /** By slot. A write of the row ends it. */
  readonly backoffs = this.slots.cells<Backoff>();
  readonly #recency = new KeyQueue();
  /** 1 where the entry took the place of another. */
  readonly #overwrote = this.slots.column();
  /** Keys that were evicted with no tombstone. A later write to one overwrites a row that a peer may still hold. */
  readonly #evicted = new KeyFilter();
  readonly #madeAt = this.host.runtime.now();
  /** The cache is older than this store, so any key may have been evicted that `#evicted` knows nothing of. */
  #isInherited = false;
  /** Of each row that has any. */
  readonly #tags = this.slots.cells<readonly number[]>();
  readonly #tagged = new KeySets<number>();

  constructor(head: TableHead, host: StoreHost) {
    super(head, host);
    this.follow(head);
  }

  /** A default never replaces a stated bound. */
  override follow({ max, maxBytes }: TableHead): void {
    if (this.hasOwnOptions) return;
    if (isStated({ max, maxBytes })) this.#setBounds({ max, maxBytes });
    else if (max !== 0 && !isStated(this.head)) this.#setBounds(defaultBounds(this.head.name));
  }

  /** With no bounds it goes on following those that others state, but for a Keyv, which then keeps every row. */
  open(stated: Bounds | undefined): void {
    const { head } = this;
    const keepsAll = head.name.startsWith(KEYV_OF);
    if (stated || keepsAll || this.hasOwnOptions || !isStated(head))
      this.#setBounds(stated ?? defaultBounds(head.name));
    this.hasOwnOptions = stated !== undefined || keepsAll;
  }

  use(key: Key): void {
    this.#recency.use(key);
  }

  /** The order of use, since reads are not logged. */
  override *writeOnClose(out: RecordWriter): Steps {
    if (this.head.max === 0 && this.head.maxBytes === 0) return;
    for (const key of this.#recency) {
      out.drop(this.head, key, USE, 0);
      if (out.full) yield;
    }
  }

  override drop(key: Key, stamp: number, origin: number): boolean {
    if (stamp !== USE) return super.drop(key, stamp, origin);
    this.use(key);
    return false;
  }

  /** The rows' weight is all that they take, in the pages and beside them. */
  protected override get heapBytes(): number {
    return super.heapBytes + Math.max(0, this.#recency.weight - this.slots.memoryBytes);
  }

  /** Absent until a tag is deleted. */
  override get companion(): TagStore | undefined {
    return this.host.find('table', TAGS_OF + this.head.name) as TagStore | undefined;
  }

  /** The stamp of the last delete among these tags, or 0. */
  lastDelete(tags: readonly number[]): number {
    return tags.length > 0 ? (this.companion?.lastDelete(tags) ?? 0) : 0;
  }

  /** Removes the rows that rank below `stamp` and have `tag`, or with `undefined` any tag. Each node does so itself. */
  removeTagged(tag: number | undefined, stamp: number): void {
    const tags = tag === undefined ? [...this.#tagged.values()] : [tag];
    for (const key of new Set(tags.flatMap((one) => [...this.#tagged.keysWith(one)]))) {
      const slot = this.rows.get(key);
      if (slot !== undefined && this.rankAt(slot) < stamp) this.#letGo(key);
    }
  }

  /** Each row must pass through `take`, which keeps the bounds. */
  override putRaw(): boolean {
    return false;
  }

  override capture(): Capture {
    return super.capture(this.#tags.copy());
  }

  override get overflowing(): boolean {
    return false;
  }

  protected override get maxTombstones(): number {
    return Math.min(super.maxTombstones, Math.max(LEAST_TOMBSTONES, this.rows.size));
  }

  protected override take(found: number, entry: Entry, cause: Cause, local: boolean): number {
    const { key, value, tags } = entry;
    if (value === undefined) {
      this.onEntry?.(entry, false, local);
      return super.take(found, entry, cause, local);
    }
    if (!local && (this.host.loading || entry.stamp < this.#madeAt * STAMPS_PER_MS)) this.#isInherited = true;
    // A load ranks before its own stamp. It only fills a gap, and does not make an older row wrong.
    const isSet = entry.rankStamp === entry.stamp;
    const overwrote = found >= 0 || entry.base !== 0 || (isSet && (this.#isInherited || this.#evicted.mayHave(key)));
    const weight = weigh(entry, value);
    const fits = weight <= (this.head.maxBytes || Infinity);
    // Room is made first, so that a log has the evictions before the entry. Its replay knows of no reads, and would
    // otherwise evict other rows as well.
    const olderWeight = found >= 0 ? this.#recency.use(key) : undefined;
    const isDeleted = tags !== undefined && entry.rankStamp < this.lastDelete(tags);
    this.onEntry?.(entry, !isDeleted, local);
    if (fits && !isDeleted) this.#trim(olderWeight ? 0 : 1, weight - (olderWeight ?? 0));
    const slot = super.take(found < 0 ? found : this.slots.find(key), entry, cause, local);
    this.#overwrote.set(slot, overwrote ? 1 : 0);
    this.#tag(slot, this.#recency.add(key, weight), tags);
    if (cause !== 'touch') this.backoffs.set(slot, undefined);
    if (isDeleted) this.#letGo(key);
    else if (!fits) this.#evict(key);
    return slot;
  }

  protected override entriesAt(slot: number): readonly Entry[] {
    const tags = this.#tags.get(slot);
    const entries = super.entriesAt(slot);
    return tags ? [{ ...entries[0], tags }] : entries;
  }

  protected override replace(slot: number, entries: readonly Entry[]): void {
    const tags = this.#tags.get(slot);
    super.replace(slot, entries);
    this.#tag(slot, entries[0].key, tags);
  }

  protected override writeRaw(slot: number, known: VersionVector, out: RecordWriter): boolean {
    return this.#tags.get(slot) === undefined && super.writeRaw(slot, known, out);
  }

  /** Those that stay were written about when the cache was cleared, and count as used in that order. */
  protected override retain(kept: readonly number[]): Frozen {
    const before = super.retain(kept);
    const rows = [...this.rows].map(([key, slot]) => ({ key, slot, weight: this.#recency.use(key) }));
    this.#recency.clear();
    this.#tagged.clear();
    for (const { key, slot, weight } of rows.sort((one, other) => this.stampAt(one.slot) - this.stampAt(other.slot)))
      this.#tag(slot, this.#recency.add(key, weight), this.#tags.get(slot));
    return before;
  }

  protected override leaving(slot: number, key: Key | undefined): void {
    super.leaving(slot, key);
    const left = key ?? this.slots.keyAt(slot);
    this.#tag(slot, left, undefined);
    this.#recency.delete(left);
  }

  #setBounds({ max, maxBytes }: Bounds): void {
    if (max === this.head.max && maxBytes === this.head.maxBytes) return;
    this.head = { ...this.head, max, maxBytes };
    this.host.journal?.marked(this);
    this.#trim(0, 0);
  }

  #tag(slot: number, key: Key, tags: readonly number[] | undefined): void {
    for (const tag of this.#tags.get(slot) ?? []) this.#tagged.remove(tag, key);
    for (const tag of tags ?? []) this.#tagged.add(tag, key);
    this.#tags.set(slot, tags);
  }

  /** Evicts until there is room for this many more rows and bytes. */
  #trim(rows: number, bytes: number): void {
    const recency = this.#recency;
    const { max, maxBytes } = this.head;
    while (recency.size + rows > (max || Infinity) || recency.weight + bytes > (maxBytes || Infinity))
      this.#evict(recency.take() as Key);
  }

  #evict(key: Key): void {
    this.counts.evictions++;
    this.#letGo(key);
  }

  /**
   * A peer that missed this entry may hold the one that it overwrote, and would keep that for good. So such an entry
   * leaves a tombstone under its own name: it beats what the entry beat, and is ignored where the entry is held.
   */
  #letGo(key: Key): void {
    const slot = this.rows.get(key) as number;
    const [entry] = this.entriesAt(slot);
    const overwrote = this.#overwrote.get(slot) === 1;
    this.discard(slot, () => true, 'evict');
    if (this.host.solitary) return;
    if (overwrote) super.take(-1, { ...entry, value: undefined, tags: undefined }, 'evict', true);
    else this.#evicted.add(key);
  }
}
