import { selectRows, valuesOf } from '../admin/downloads.js';
import type { RowPreview } from '../admin/protocol.js';
import { KIB } from '../base/limits.js';
import { arrayIn, spellKey } from '../codec/array-key.js';
import type { TableType } from '../codec/entry.js';
import type { AdminClient } from './admin-client.js';
import type { Mask } from './mask.js';
import type { Key, Questions, RowsView, ValueView } from './shapes.js';

/** After this long a search answers with what it has, and the page asks it to go on. */
const SEARCH_MS = 300;
/** The page asks for an open row each second, and to decode a larger one would hold up the event loop each time. */
const MAX_LIVE_BYTES = 128 * KIB;

/** What was typed, and the number or the array that it spells. */
function keysFor(text: string): Key[] {
  const isNumber = String(Number(text)) === text && Number.isFinite(Number(text));
  const other = isNumber ? Number(text) : arrayIn(text);
  return (other === undefined ? [text] : [text, other]).map(spellKey);
}

/** The row whose key is `find`, then those whose keys begin with it. */
export async function rowsView(client: AdminClient, mask: Mask, question: Questions['rows'][0]): Promise<RowsView> {
  const { table, find, from, limit } = question;
  const member = from?.member ?? client.member;
  const asked = { table, type: question.type as TableType, limit };
  const exact = find === '' ? [] : keysFor(find);
  const found: RowPreview[] = [];
  if (!from && find !== '') found.push(...(await client.ask('browse', { ...asked, keys: exact }, member)).rows);
  const shown = (): RowsView['rows'] => found.map((row) => mask.row(question, row));
  // A search by prefix would give a masked key away, one character at a time.
  if (find !== '' && mask.of(question) === 'keys and values') return { rows: shown(), progress: 1 };

  const prefix = String(spellKey(arrayIn(find) ?? find));
  let [slot, end] = [from?.slot ?? 0, Infinity];
  for (const until = performance.now() + SEARCH_MS; slot < end && found.length < limit && performance.now() < until; ) {
    const stretch = await client.ask('browse', { ...asked, limit: limit - found.length, from: slot, prefix }, member);
    found.push(...stretch.rows.filter(({ key }) => !exact.includes(key)));
    [slot, end] = [stretch.next, stretch.end];
  }
  return slot < end ? { rows: shown(), next: { member, slot }, progress: slot / end } : { rows: shown(), progress: 1 };
}

export async function valueView(
  client: AdminClient,
  mask: Mask,
  question: Questions['value'][0],
): Promise<ValueView | null> {
  const { table, type, key, whole } = question;
  const [preview] = (await client.ask('browse', { table, type: type as TableType, keys: [key], limit: 1 })).rows;
  if (!preview) return null;
  let { value } = preview;
  if (value === undefined && !mask.of(question)) {
    if (preview.bytes > MAX_LIVE_BYTES && !whole) return mask.row(question, preview);
    const values = await valuesOf(client, table);
    for await (const rows of selectRows(client, { tables: [table], keys: [key] }))
      for (const row of rows) if (row.head.type === type) value = values.valueOf(row);
    if (value === undefined) return null;
  }
  return { ...mask.row(question, preview), tree: mask.tree(question, value) };
}
