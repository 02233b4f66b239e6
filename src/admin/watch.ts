import { TablemeshError } from '../base/error.js';
import { MIB } from '../base/limits.js';
import type { Runtime } from '../base/runtime.js';
import type { Entry, Key, Packed } from '../codec/entry.js';
import { plainEntry } from '../replica/last-write-store.js';
import type { Siblings } from '../replica/merging-store.js';
import type { Store } from '../replica/store.js';
import type { Source } from './download.js';
import type { FrameKind, FrameWriter } from './frames.js';

type Content = Packed | Siblings;

/** With this much waiting for a visitor, its watch ends. */
const MAX_WAITING_BYTES = 32 * MIB;
/** What a change costs beside its key and value. */
const CHANGE_BYTES = 256;
/** A request that finds no change is answered, with none, after this long. */
const POLL_MS = 1000;

/** The watches of each table. A store keeps an observer for good, so they all share one. */
export class Watches {
  readonly #runtime: Runtime;
  readonly #watches = new WeakMap<Store, Set<Watch>>();

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  open(store: Store): Source {
    return new Watch(store, this.#watches.get(store) ?? this.#observe(store), this.#runtime);
  }

  #observe(store: Store): Set<Watch> {
    const watches = new Set<Watch>();
    this.#watches.set(store, watches);
    (store as Store<Content>).observe((cause, key, previous, next) => {
      if (watches.size === 0 || cause === 'touch' || cause === 'evict') return;
      for (const watch of watches) {
        if (previous !== undefined)
          watch.add(next !== undefined ? 'previous' : cause === 'expire' ? 'expire' : 'delete', key, previous);
        if (next !== undefined) watch.add('set', key, next);
      }
    });
    return watches;
  }
}

class Watch implements Source {
  passed = 0;
  readonly #store: Store;
  readonly #peers: Set<Watch>;
  readonly #runtime: Runtime;
  #waiting: { kind: FrameKind; entries: readonly Entry[]; bytes: number }[] = [];
  #bytes = 0;
  #wake: (() => void) | undefined;

  constructor(store: Store, peers: Set<Watch>, runtime: Runtime) {
    this.#store = store;
    this.#peers = peers.add(this);
    this.#runtime = runtime;
  }

  add(kind: FrameKind, key: Key, content: Content): void {
    if (this.#bytes > MAX_WAITING_BYTES) {
      this.#peers.delete(this);
      return;
    }
    const entries = typeof content === 'string' ? [plainEntry(key, content, 0, 1, 1)] : content;
    const bytes = entries.reduce((sum, { value }) => sum + (value?.length ?? 0), CHANGE_BYTES + String(key).length);
    this.#waiting.push({ kind, entries, bytes });
    this.#bytes += bytes;
    this.#wake?.();
  }

  async fill(out: FrameWriter): Promise<boolean> {
    if (this.#waiting.length === 0 && out.length === 0) await this.#changed();
    let taken = 0;
    for (; taken < this.#waiting.length && !out.full; taken++) {
      const { kind, entries, bytes } = this.#waiting[taken];
      out.add({ head: this.#store.head, entries }, kind);
      this.#bytes -= bytes;
    }
    this.#waiting.splice(0, taken);
    this.passed += taken;
    return false;
  }

  close(): void {
    this.#peers.delete(this);
    this.#waiting = [];
    this.#wake?.();
  }

  #changed(): Promise<void> {
    if (!this.#peers.has(this)) {
      throw new TablemeshError(
        'LIMIT_EXCEEDED',
        'The table changed faster than the changes were read, so the later ones were not kept. Watch into a faster reader, such as a file.',
      );
    }
    this.#wake?.();
    return new Promise((resolve) => {
      const cancel = this.#runtime.after(POLL_MS, () => this.#wake?.());
      this.#wake = () => {
        this.#wake = undefined;
        cancel();
        resolve();
      };
    });
  }
}
