import { RESERVED_LIVE } from '../base/limits.js';
import type { Steps } from '../base/runtime.js';
import type { Entry, TableHead } from '../codec/entry.js';
import { headOf } from '../codec/entry.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import type { TableHost } from '../tables/host.js';

const HEAD: TableHead = headOf(`${RESERVED_LIVE}restores`);
/** How long a restore that was cut short keeps its tables from being dumped. */
const MARK_MS = 86_400_000;

export interface RestoresHost extends TableHost {
  readonly closing: boolean;
  /** The online peers, by origin. */
  readonly replicator: { readonly peers: ReadonlyMap<number, unknown> };
}

type Table = Pick<TableHead, 'name' | 'type'>;
export type TableFilter = (name: string) => boolean;

/** A row's key is the origin of the restoring node, and then this. */
function idOf({ type, name }: Table): string {
  return `${type} ${name}`;
}

function tableOf({ key }: Entry): Table {
  const [, type, ...name] = String(key).split(' ');
  return { type: type as Table['type'], name: name.join(' ') };
}

/**
 * Tells every node which tables are half restored. A restore or an import writes a row for each of its tables before
 * it begins, and deletes that once it is complete. So the rows travel in order with the writes that they describe.
 */
export class RunningRestores {
  readonly #host: RestoresHost;
  readonly #changed: () => void;
  /** How many of this node's restores are at work on each table. */
  readonly #own = new Map<string, number>();

  constructor(host: RestoresHost, changed: () => void) {
    this.#host = host;
    this.#changed = changed;
  }

  /** Runs the steps that write those tables. */
  *marking(tables: readonly Table[], steps: Steps): Steps {
    const { replica } = this.#host;
    const ids = new Set(tables.map(idOf));
    const prefix = `${replica.origin.toString(36)} `;
    let isComplete = false;
    try {
      for (const id of ids) {
        this.#own.set(id, (this.#own.get(id) ?? 0) + 1);
        this.#write(prefix + id, true);
      }
      yield* steps;
      isComplete = true;
      for (const mark of this.#marks())
        if (ids.has(idOf(tableOf(mark))) && this.#isCutShort(mark)) this.#write(mark.key as string, undefined);
    } finally {
      for (const id of ids) {
        const others = (this.#own.get(id) ?? 1) - 1;
        this.#own.set(id, others);
        if (others > 0) continue;
        this.#own.delete(id);
        this.#write(prefix + id, isComplete ? undefined : false);
      }
      this.#changed();
    }
  }

  /** The name of a table that is being restored now, by this node or an online peer. */
  running(wanted: TableFilter): string | undefined {
    return this.#marks()
      .filter((mark) => this.#isRunning(mark))
      .map((mark) => tableOf(mark).name)
      .find(wanted);
  }

  /** The name of a table whose restore failed or lost its node, and which has not been restored or cleared since. */
  cutShort(wanted: TableFilter): string | undefined {
    return this.#marks()
      .filter((mark) => this.#isCutShort(mark))
      .map((mark) => tableOf(mark).name)
      .find(wanted);
  }

  get #store(): LastWriteStore | undefined {
    return this.#host.replica.find(HEAD.type, HEAD.name) as LastWriteStore | undefined;
  }

  #marks(): Entry[] {
    const marks: Entry[] = [];
    Array.from(this.#store?.scan(0, false, (mark) => marks.push(mark) < 0) ?? []);
    return marks;
  }

  #isRunning(mark: Entry): boolean {
    const { replica, replicator } = this.#host;
    if (mark.origin !== replica.origin && !replicator.peers.has(mark.origin)) return false;
    // In a catch-up the delete can arrive ahead of the rows.
    return mark.value === undefined ? !replica.seen.covers(mark) : this.#store?.get(mark.key) === true;
  }

  #isCutShort(mark: Entry): boolean {
    if (this.#store?.get(mark.key) === undefined || this.#isRunning(mark)) return false;
    const { type, name } = tableOf(mark);
    return (this.#host.replica.find(type, name)?.marks.floor ?? 0) < mark.stamp;
  }

  /** A node that is closing leaves its rows as they are, and they then read as cut short. */
  #write(key: string, isRunning: boolean | undefined): void {
    const { replica, encoder, closing } = this.#host;
    if (closing) return;
    const value = isRunning === undefined ? undefined : encoder.encode(isRunning, HEAD.name, key);
    replica.write(replica.store(HEAD) as LastWriteStore, key, value, Math.ceil(replica.runtime.now()) + MARK_MS);
  }
}
