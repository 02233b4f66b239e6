import { TablemeshError } from '../base/error.js';
import { MIB } from '../base/limits.js';
import type { Runtime } from '../base/runtime.js';
import { type Entry, type Key, type Packed, plainEntry } from '../codec/entry.js';
import type { Siblings } from '../replica/merging-store.js';
import type { Store } from '../replica/store.js';
import type { Source } from './download.js';
import type { FrameKind, FrameWriter } from './frames.js';

type Content = Packed | Siblings;

/** With this much waiting for a client, its watch ends. */
const MAX_WAITING_BYTES = 32 * MIB;
/** What a change costs beside its key and value. */
const CHANGE_BYTES = 256;
/** A request that finds no change is answered, with none, after this long. */
const POLL_MS = 1000;

/** A table's changes, kept until a client asks for them. */
export class Watch implements Source {
  passed = 0;
  readonly #store: Store;
  readonly #runtime: Runtime;
  readonly #unobserve: () => void;
  #isOver = false;
  #waiting: { kind: FrameKind; entries: readonly Entry[]; bytes: number }[] = [];
  #bytes = 0;
  #wake: (() => void) | undefined;

  constructor(store: Store, runtime: Runtime) {
    this.#store = store;
    this.#runtime = runtime;
    this.#unobserve = (store as Store<Content>).observe((cause, key, previous, next) => {
      if (cause === 'touch' || cause === 'evict') return;
      if (previous !== undefined)
        this.#add(next !== undefined ? 'previous' : cause === 'expire' ? 'expire' : 'delete', key, previous);
      if (next !== undefined) this.#add('set', key, next);
    });
  }

  #add(kind: FrameKind, key: Key, content: Content): void {
    this.#isOver ||= this.#bytes > MAX_WAITING_BYTES;
    if (this.#isOver) return;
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
    this.#isOver = true;
    this.#unobserve();
    this.#waiting = [];
    this.#wake?.();
  }

  #changed(): Promise<void> {
    if (this.#isOver) {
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
