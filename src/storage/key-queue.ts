import type { Key } from '../codec/entry.js';
import { ownKey } from './key-bytes.js';
import { SteadyMap } from './steady-map.js';

class Place {
  readonly key: Key;
  weight = 0;
  before: Place = this;
  after: Place = this;

  constructor(key: Key) {
    this.key = key;
  }

  leave(): void {
    this.before.after = this.after;
    this.after.before = this.before;
  }
}

/** Keys, each with a weight, the one that was added or used longest ago first. */
export class KeyQueue {
  /** Of them all. */
  weight = 0;
  readonly #places = new SteadyMap<Key, Place>();
  /** It closes the ring, between the last and the first. */
  #end = new Place('');

  get size(): number {
    return this.#places.size;
  }

  /** Puts it last. Returns the key as it is held here, which keeps no longer text alive. */
  add(key: Key, weight = 0): Key {
    let place = this.#places.get(key);
    if (!place) {
      place = new Place(ownKey(key));
      this.#places.set(place.key, place);
    }
    this.weight += weight - place.weight;
    place.weight = weight;
    this.#putLast(place);
    return place.key;
  }

  /** Puts it last if it is here, and gives its weight. */
  use(key: Key): number | undefined {
    const place = this.#places.get(key);
    if (place) this.#putLast(place);
    return place?.weight;
  }

  delete(key: Key): void {
    const place = this.#places.get(key);
    if (!place) return;
    place.leave();
    this.weight -= place.weight;
    this.#places.delete(place.key);
  }

  /** Removes the first. */
  take(): Key | undefined {
    if (this.size === 0) return undefined;
    const { key } = this.#end.after;
    this.delete(key);
    return key;
  }

  clear(): void {
    this.#places.clear();
    this.#end = new Place('');
    this.weight = 0;
  }

  *[Symbol.iterator](): Generator<Key, undefined> {
    for (let place = this.#end.after; place !== this.#end; place = place.after) yield place.key;
  }

  #putLast(place: Place): void {
    const end = this.#end;
    place.leave();
    place.before = end.before;
    place.after = end;
    end.before.after = place;
    end.before = place;
  }
}
