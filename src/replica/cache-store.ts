import { LRUCache } from 'lru-cache';
import type { Entry, Key, Packed, TableHead } from '../codec/entry.js';
import type { RecordWriter } from '../codec/records.js';
import { KeyFilter } from './key-filter.js';
import { LastWriteStore } from './last-write-store.js';
import type { Capture, Cause, StoreHost } from './store.js';
import { TagIndex, tagsIn } from './tag-index.js';
import { TAGS_OF, type TagStore } from './tag-store.js';
import type { VersionVector } from './version-vector.js';

/** A small cache keeps this many tombstones; a larger one, one for each row. */
const LEAST_TOMBSTONES = 10_000;

function weigh(key: Key, value: Packed): number {
  return value.length + (typeof key === 'string' ? key.length : 8);
}

interface Use {
  readonly key: Key;
  readonly weight: number;
}

/** A last-write table that evicts, on this node alone, the rows that were used longest ago. */
export class CacheStore extends LastWriteStore {
  /** Opened here, so its bounds are this node's own and not those that travel with it. */
  opened = false;
  /** Hears of each entry that is taken, the tombstone of an absent key too. Bound by the same rules as an observer. */
  onEntry: ((entry: Entry) => void) | undefined;
  /** It orders and weighs the keys. The bounds are applied here, since they can change and a `max` allocates at once. */
  readonly #recency = new LRUCache<Key, Use>({ maxSize: Number.MAX_SAFE_INTEGER });
  /** 1 where the entry took the place of another. */
  readonly #overwrote = this.slots.column();
  /** Keys that were evicted with no tombstone. A later write to one overwrites a row that a peer may still hold. */
  readonly #evicted = new KeyFilter();
  /** The `replaces` of each row that has tags. */
  readonly #tags = this.slots.cells<readonly number[]>();
  readonly #tagged = new TagIndex();

  constructor(head: TableHead, host: StoreHost) {
    super(head, host);
    this.observe((_cause, key, _previous, next) => {
      const weight = next === undefined ? 0 : weigh(key, next);
      if (next === undefined) this.#recency.delete(key);
      else this.#recency.set(key, { key, weight }, { size: weight });
    });
  }

  bound(max: number, maxBytes: number): void {
    if (max === this.head.max && maxBytes === this.head.maxBytes) return;
    this.head = { ...this.head, max, maxBytes };
    this.host.journal?.marked(this);
    this.#trim(0, 0);
  }

  use(key: Key): void {
    this.#recency.get(key);
  }

  /** Absent until a tag is deleted. */
  get deletedTags(): TagStore | undefined {
    return this.host.find('table', TAGS_OF + this.head.name) as TagStore | undefined;
  }

  /** The stamp of the last delete among these tags, or 0. */
  lastDelete(tags: readonly number[]): number {
    return tags.length > 0 ? (this.deletedTags?.lastDelete(tags) ?? 0) : 0;
  }

  /** Removes the rows that rank below `stamp` and have `tag`, or with `undefined` any tag. Each node does so itself. */
  removeTagged(tag: number | undefined, stamp: number): void {
    for (const key of this.#tagged.keysOf(tag)) {
      const slot = this.rows.get(key);
      if (slot !== undefined && this.rankAt(slot) < stamp) this.#letGo(key);
    }
  }

  override capture(): Capture {
    return super.capture(this.#tags.copy());
  }

  override close(): void {
    super.close();
    this.#recency.clear();
    this.#tagged.clear();
  }

  override get overflowing(): boolean {
    return false;
  }

  protected override get maxTombstones(): number {
    return Math.min(super.maxTombstones, Math.max(LEAST_TOMBSTONES, this.rows.size));
  }

  protected override take(found: number, entry: Entry, cause: Cause, local: boolean): number {
    this.onEntry?.(entry);
    const { key, value, replaces } = entry;
    if (value === undefined) return super.take(found, entry, cause, local);
    // A load ranks before its own stamp. It only fills a gap, and does not make an older row wrong.
    const overwrote = found >= 0 || entry.base !== 0 || (entry.rankStamp === entry.stamp && this.#evicted.mayHave(key));
    const weight = weigh(key, value);
    const fits = weight <= (this.head.maxBytes || Infinity);
    // Room is made first, so that a log has the evictions before the entry. Its replay knows of no reads, and would
    // otherwise evict other rows as well.
    // An older row of the key is made the last to go, and not deleted: V8 is slow to delete and add one key repeatedly.
    const older = found >= 0 ? this.#recency.get(key) : undefined;
    const isDeleted = replaces !== undefined && entry.rankStamp < this.lastDelete(tagsIn(replaces));
    if (fits && !isDeleted) this.#trim(older ? 0 : 1, weight - (older?.weight ?? 0));
    const slot = super.take(found < 0 ? found : this.slots.find(key), entry, cause, local);
    this.#overwrote.set(slot, overwrote ? 1 : 0);
    this.#tag(slot, key, replaces);
    if (isDeleted) this.#letGo(key);
    else if (!fits) this.#evict(key);
    return slot;
  }

  protected override entriesAt(slot: number): readonly Entry[] {
    const replaces = this.#tags.get(slot);
    const entries = super.entriesAt(slot);
    return replaces ? [{ ...entries[0], replaces }] : entries;
  }

  protected override replace(slot: number, entries: readonly Entry[]): void {
    const replaces = this.#tags.get(slot);
    super.replace(slot, entries);
    this.#tag(slot, entries[0].key, replaces);
  }

  protected override writeRaw(slot: number, known: VersionVector, out: RecordWriter): boolean {
    return this.#tags.get(slot) === undefined && super.writeRaw(slot, known, out);
  }

  protected override leaving(slot: number, key: Key | undefined): void {
    super.leaving(slot, key);
    this.#tag(slot, key ?? this.slots.keyAt(slot), undefined);
  }

  #tag(slot: number, key: Key, replaces: readonly number[] | undefined): void {
    const before = this.#tags.get(slot);
    if (before) this.#tagged.remove(key, tagsIn(before));
    if (replaces) this.#tagged.add(key, tagsIn(replaces));
    this.#tags.set(slot, replaces);
  }

  /** Evicts until there is room for this many more rows and bytes. */
  #trim(rows: number, bytes: number): void {
    const recency = this.#recency;
    const { max, maxBytes } = this.head;
    while (recency.size + rows > (max || Infinity) || recency.calculatedSize + bytes > (maxBytes || Infinity))
      this.#evict((recency.pop() as Use).key);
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
    if (overwrote) super.take(-1, { ...entry, value: undefined, replaces: undefined }, 'evict', true);
    else this.#evicted.add(key);
  }
}
