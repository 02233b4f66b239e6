import { hash } from 'node:crypto';
import { deserialize, serialize } from 'node:v8';
import type { StoredRow } from '../admin/frames.js';
import { hasValue, type RowsAndValues, type RowValues } from '../admin/rows.js';
import { realRuntime } from '../base/real-runtime.js';
import type { Key, Packed, TableHead } from '../codec/entry.js';
import { ByTable } from '../replica/by-table.js';
import type { Column } from '../storage/column.js';
import { Slabs } from '../storage/slabs.js';
import { Slots } from '../storage/slots.js';
import { areEqual, DESCRIPTORS } from '../tables/descriptors.js';
import { ScratchFile } from './scratch-file.js';

export interface Difference {
  readonly head: TableHead;
  readonly key: Key;
  readonly change: 'added' | 'changed' | 'removed';
  readonly before?: unknown;
  readonly after?: unknown;
}

const HASH_BYTES = 16;
/** What became of a key. From `CHANGED` on, the rest is the position of its new value. */
const UNSEEN = 0;
const SAME = 1;
const CHANGED = 2;

/** Equal hashes are the same value. Different ones may be too. */
function hashOf(row: StoredRow, values: RowValues): Packed {
  const content = DESCRIPTORS[row.head.type].merges ? serialize(values.valueOf(row)) : (row.entries[0].value as Packed);
  return hash('sha256', content, 'binary').slice(0, HASH_BYTES);
}

/**
 * Reads `before` twice and `after` once. It keeps each key with a hash, outside the heap, and sets the new values of
 * changed rows aside in a temporary file.
 */
export async function* differences(
  before: () => RowsAndValues,
  after: () => Promise<RowsAndValues>,
): AsyncGenerator<Difference[]> {
  const slabs = new Slabs(realRuntime);
  const tables = new ByTable<{ readonly hashes: Slots; readonly fates: Column }>();
  const scratch = new ScratchFile();
  let unsettled = 0;

  const [earlier, earlierValues] = before();
  for await (const rows of earlier) {
    for (const row of rows.filter(hasValue)) {
      if (!tables.get(row.head)) {
        const hashes = new Slots(slabs);
        tables.set(row.head, { hashes, fates: hashes.column() });
      }
      tables.get(row.head)?.hashes.add(row.entries[0].key, hashOf(row, earlierValues));
      unsettled++;
    }
  }

  const [later, values] = await after();
  for await (const rows of later) {
    yield rows.filter(hasValue).flatMap((row): Difference[] => {
      const { head, entries } = row;
      const [{ key }] = entries;
      const table = tables.get(head);
      const slot = table?.hashes.find(key) ?? -1;
      if (!table || slot < 0) return [{ head, key, change: 'added', after: values.valueOf(row) }];
      const isSame = table.hashes.valueAt(slot) === hashOf(row, values);
      table.fates.set(slot, isSame ? SAME : CHANGED + scratch.put(serialize(values.valueOf(row))));
      if (isSame) unsettled--;
      return [];
    });
  }

  for await (const rows of unsettled > 0 ? before()[0] : []) {
    let found: Difference[] = [];
    for (const row of rows.filter(hasValue)) {
      const { head, entries } = row;
      const [{ key }] = entries;
      const table = tables.get(head);
      const fate = table?.fates.get(table.hashes.find(key)) ?? UNSEEN;
      if (fate === SAME) continue;
      const old = earlierValues.valueOf(row);
      const next = fate === UNSEEN ? undefined : deserialize(scratch.get(fate - CHANGED));
      if (fate === UNSEEN) found.push({ head, key, change: 'removed', before: old });
      else if (!areEqual(head, old, next)) found.push({ head, key, change: 'changed', before: old, after: next });
      // The new values of a block may be far larger than the old.
      if (found.length < 64) continue;
      yield found;
      found = [];
    }
    yield found;
  }
}
