import type { RowPreview } from '../admin/protocol.js';
import { keyIn } from '../base/labels.js';
import { spellKey } from '../codec/array-key.js';
import type { TableType } from '../codec/entry.js';
import type { AdminClient } from './admin-client.js';
import { hashIn, type Mask } from './mask.js';
import { browseOn } from './reads.js';
import type { Questions, RowsView } from './shapes.js';

/** After this long a search answers with what it has, and the page asks it to go on. */
const SEARCH_MS = 300;
/** The most rows that a member gives at once. */
const MAX_ROWS = 100;

/** The rows whose keys `find` spells, then those whose keys begin with it. Or the largest of those. */
export async function rowsView(client: AdminClient, mask: Mask, question: Questions['rows'][0]): Promise<RowsView> {
  const { table, find, from, limit } = question;
  const asked = { table, type: question.type as TableType, limit, member: from?.member };
  // The order would tell of the masked sizes.
  const largest = (question.largest && !mask.of(question)) || undefined;
  const hash = hashIn(question, find);
  const key = keyIn(find);
  const exact = find === '' || hash || largest ? [] : [...new Set([find, key].map(spellKey))];
  const start = from?.slot ?? 0;
  let [slot, skip, end] = [start, from?.skip ?? 0, Infinity];
  const found: RowPreview[] = [];
  const take = (rows: RowPreview[]): void => {
    found.push(...rows.slice(skip));
    skip = Math.max(0, skip - rows.length);
  };

  // A search by prefix would give a masked key away, one character at a time.
  const isExactOnly = exact.length > 0 && mask.of(question) === 'keys and values';
  if (exact.length > 0 && (slot === 0 || isExactOnly)) {
    const { rows, member } = await browseOn(client, { ...asked, keys: exact });
    asked.member = member;
    take(rows);
    if (isExactOnly) end = 0;
  }
  const prefix = hash ? '' : String(spellKey(key));
  const until = performance.now() + SEARCH_MS;
  // Slot 0 stands for the start, so an answer always goes past it.
  while (slot < end && (slot === start || ((largest || found.length < limit) && performance.now() < until))) {
    const wanted = largest ? limit : Math.max(1, limit - found.length) + Math.min(skip, Math.max(0, MAX_ROWS - limit));
    const stretch = await browseOn(client, { ...asked, limit: wanted, from: slot, prefix, hash, largest });
    take(stretch.rows.filter((row) => !exact.includes(row.key)));
    [asked.member, slot, end] = [stretch.member, stretch.next, stretch.end];
  }

  const member = asked.member as string;
  const rows = found.map((row) => mask.row(question, row));
  if (largest) rows.sort((one, other) => Number(other.bytes) - Number(one.bytes)).splice(limit);
  const next = slot < end ? { member, slot, skip } : undefined;
  return { rows, member, next, progress: next ? slot / end : 1, looked: slot - start };
}
