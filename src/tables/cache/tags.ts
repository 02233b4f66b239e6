import { createHash } from 'node:crypto';
import { TablemeshError } from '../../base/error.js';
import { MAX_NAME_LENGTH } from '../../base/limits.js';
import { headOf } from '../../codec/entry.js';
import { ownKey } from '../../storage/key-bytes.js';
import type { TableHost } from '../host.js';
import type { CacheStore } from './store.js';
import { TAGS_OF, type TagStore } from './tag-store.js';

/** Past this many deleted tags of one cache, the older half count as one delete of every tag. */
const MAX_DELETED_TAGS = 100_000;
const MAX_KNOWN_TAGS = 4096;

/** 52 bits of each one's hash. Two tags with one number cost each other's rows, and nothing else. */
export function numbersOf(tags: readonly string[] = []): number[] {
  return tags.map((tag) => Number.parseInt(createHash('sha256').update(tag).digest('hex').slice(0, 13), 16));
}

/** Like {@link numbersOf}, for the tags that each `fetch` names: to hash them would take longer than the rest of a hit. */
export class TagNumbers {
  readonly #known = new Map<string, number>();

  of(tags: readonly string[]): number[] {
    return tags.map((tag) => this.#known.get(tag) ?? this.#learn(tag));
  }

  #learn(tag: string): number {
    const [number] = numbersOf([tag]);
    if (this.#known.size === MAX_KNOWN_TAGS) this.#known.clear();
    if (tag.length <= MAX_NAME_LENGTH) this.#known.set(ownKey(tag), number);
    return number;
  }
}

export function deleteTag({ replica, encoder }: TableHost, cache: CacheStore, tag: string): void {
  const name = TAGS_OF + cache.head.name;
  if (name.length > MAX_NAME_LENGTH) {
    const most = MAX_NAME_LENGTH - TAGS_OF.length;
    throw new TablemeshError('LIMIT_EXCEEDED', `deleteByTag needs a cache whose name has at most ${most} characters.`);
  }
  const deleted = replica.store(headOf(name)) as TagStore;
  if (deleted.rows.size >= MAX_DELETED_TAGS) replica.clearBelow(deleted, deleted.medianStamp, false);
  replica.write(deleted, numbersOf([tag])[0], encoder.encode(true, name), 0);
}
