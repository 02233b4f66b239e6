import { RESERVED } from '../base/limits.js';
import type { Entry, TableHead } from '../codec/entry.js';
import { ByTable } from '../replica/by-table.js';
import { DroppedTable } from '../replica/dropped-table.js';
import { isLogout } from '../replica/merging-store.js';
import type { Replica } from '../replica/replica.js';
import type { Store } from '../replica/store.js';
import { DESCRIPTORS } from './descriptors.js';
import type { RestoreMode } from './host.js';

/**
 * How a table takes a dump's rows. Beside the modes: `'fill'` adds only rows whose end the table cannot have seen, and
 * `'omit'` takes none.
 */
export type Treatment = RestoreMode | 'fill' | 'omit';
export type Verdict = 'write' | 'skipped' | 'expired' | 'logout';

/** The counts of rate limits, and an unstorage base that is called a cache, as Nitro's is. */
const OTHER_CACHES = new RegExp(`^${RESERVED}(rate-limit:|exact-limit:|unstorage:(.*:)?cache(:|$))`);

/** Its rows can be made again, and an old one is worse than none. */
function isCache({ name, type }: TableHead): boolean {
  return DESCRIPTORS[type].evicts || OTHER_CACHES.test(name);
}

/** Whether this node knows of any write to the table, by any node, a delete included. */
export function wasWritten(table: Store | DroppedTable | undefined): boolean {
  if (!table) return false;
  if (table.marks.floor > 0 || table.marks.forgotten > 0) return true;
  return !(table instanceof DroppedTable) && (table.rows.size + table.tombstones > 0 || wasWritten(table.companion));
}

/** Whether the table has had that row, or may have, and ended it on purpose. */
function mayHaveEnded(store: Store, entries: readonly Entry[]): boolean {
  const own = DESCRIPTORS[store.head.type].mayHaveEnded;
  if (own) return own(store, entries);
  const [{ key, tags }] = entries;
  return (
    store.entriesOf(key).length > 0 || store.marks.floor > 0 || (tags !== undefined && wasWritten(store.companion))
  );
}

/** What becomes of each table and row of a dump: in the library, on the command line, and in a dry run. */
export class RestoreRules {
  /** The tables that were omitted, of those that the dump has rows for. */
  readonly leftOut = new Set<string>();
  readonly #replica: Replica;
  readonly #mode: RestoreMode;
  readonly #whole: boolean;
  readonly #treatments = new ByTable<Treatment>();
  /** How many rows each cache has been given. */
  readonly #filled = new Map<Store, number>();

  /** `whole`: the caller named no table, and so cannot have meant to log users out, or to undo an invalidation. */
  constructor(replica: Replica, mode: RestoreMode, whole: boolean) {
    this.#replica = replica;
    this.#mode = mode;
    this.#whole = whole;
  }

  /** The first call for a table decides, so it comes before that table's first row is written. */
  treatmentOf(head: TableHead): Treatment {
    if (!this.#whole) return this.#mode;
    let treatment = this.#treatments.get(head);
    if (!treatment) {
      if (isCache(head)) treatment = wasWritten(this.#replica.find(head.type, head.name)) ? 'omit' : 'fill';
      else treatment = DESCRIPTORS[head.type].hasLogouts ? 'fill' : this.#mode;
      this.#treatments.set(head, treatment);
    }
    return treatment;
  }

  /** `store` is absent if the table is. A dry run says in `isPresent` that it would have written the key by now. */
  judge(
    head: TableHead,
    store: Store | undefined,
    entries: readonly Entry[],
    deadline: number,
    isPresent = false,
  ): Verdict {
    if (isLogout(entries)) return 'logout';
    if (deadline !== 0 && deadline <= this.#replica.runtime.now()) return 'expired';
    const [{ key }] = entries;
    const treatment = this.treatmentOf(head);
    if (treatment === 'omit' || (treatment === 'fill' && store && this.#hidesDeletes(store))) {
      this.leftOut.add(head.name);
      return 'skipped';
    }
    const onlyAdds = treatment === 'keep' || treatment === 'fill';
    if (onlyAdds && (isPresent || (store !== undefined && store.slotOf(key) >= 0))) return 'skipped';
    if (store && isLogout(store.entriesOf(key))) return 'skipped';
    if (!store || treatment !== 'fill') return 'write';
    if (mayHaveEnded(store, entries)) return 'skipped';
    this.#filled.set(store, (this.#filled.get(store) ?? 0) + 1);
    return 'write';
  }

  /** A local store keeps no tombstones, so once the app may have deleted from a cache, it is not filled further. */
  #hidesDeletes(store: Store): boolean {
    if (!this.#replica.solitary || store.marks.forgotten === 0 || !store.type.evicts) return false;
    return store.counts.writes > (this.#filled.get(store) ?? 0);
  }
}
