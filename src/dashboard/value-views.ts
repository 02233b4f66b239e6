import { types } from 'node:util';
import { valuesOf } from '../admin/downloads.js';
import type { Browse, Overview, RowPreview } from '../admin/protocol.js';
import { writeTagged } from '../admin/tagged-writer.js';
import { TablemeshError } from '../base/error.js';
import { keyIn } from '../base/labels.js';
import { KIB } from '../base/limits.js';
import { invalidOption } from '../base/options.js';
import { spellKey } from '../codec/array-key.js';
import type { TableType } from '../codec/entry.js';
import { type Setting, valueAt } from '../coordination/config/tree.js';
import type { AdminClient } from './admin-client.js';
import { MemberLeft } from './failures.js';
import { readList } from './list-views.js';
import { CONFIG, relatedIn } from './lists/config.js';
import { hashIn, type Mask } from './mask.js';
import { browseOn, readRows } from './reads.js';
import type { Address, FileView, Questions, TableName, ValueView } from './shapes.js';

/** The page asks for an open row each second, and to decode a larger one would hold up the event loop each time. */
const MAX_LIVE_BYTES = 128 * KIB;

interface Source {
  readonly client: AdminClient;
  readonly mask: Mask;
  overview(): Promise<Overview>;
}

type Found = [table: TableName, row: RowPreview] | undefined;

async function previewOf(
  client: AdminClient,
  table: TableName,
  key: string,
  member?: string,
): Promise<RowPreview | undefined> {
  const asked: Browse = { table: table.table, type: table.type as TableType, limit: 1, member };
  const hash = hashIn(table, key);
  if (!hash) return (await browseOn(client, { ...asked, keys: [spellKey(keyIn(key))] })).rows[0];
  for (let from = 0; ; ) {
    const stretch = await browseOn(client, { ...asked, from, hash });
    if (stretch.rows.length > 0 || stretch.next >= stretch.end) return stretch.rows[0];
    [asked.member, from] = [stretch.member, stretch.next];
  }
}

/** It has no value if that is masked, or is large and not wanted `whole`. */
async function findRow({ client, mask }: Source, address: Address, whole: boolean): Promise<Found> {
  const table = address as TableName;
  const row = await previewOf(client, table, address.key, address.member).catch((error) => {
    if (!(error instanceof MemberLeft)) throw error;
    return previewOf(client, table, address.key);
  });
  if (!row) return undefined;
  if (row.value !== undefined || mask.of(table) || (row.bytes > MAX_LIVE_BYTES && !whole)) return [table, row];
  const values = await valuesOf(client, table.table);
  const rows = await readRows(client, { tables: [table.table], keys: [row.key] });
  const stored = rows.find(({ head }) => head.type === table.type);
  // Each member evicts from a cache for itself.
  if (!stored && (address.member ?? client.member) !== client.member)
    throw new TablemeshError(
      'NOT_FOUND',
      'The member that answered lacks this row, and cannot read so large a value from another.',
    );
  return stored && [table, { ...row, value: values.valueOf(stored) }];
}

async function findSetting({ client, overview }: Source, address: Address): Promise<Found> {
  const key = String(keyIn(address.key));
  const { table, rows } = await readList(client, await overview(), CONFIG);
  const value = valueAt(key, relatedIn(rows as Setting[])(key));
  return table && value !== undefined ? [table, { key, value, bytes: 0 }] : undefined;
}

function find(source: Source, address: Address, whole: boolean): Promise<Found> {
  return address.table === undefined ? findSetting(source, address) : findRow(source, address, whole);
}

export async function valueView(source: Source, question: Questions['value'][0]): Promise<ValueView | null> {
  const found = await find(source, question, question.whole === true);
  if (!found) return null;
  const { mask } = source;
  const [table, row] = found;
  const view = mask.row(table, row);
  if (mask.of(table)) return { ...view, tree: mask.tree(table, undefined) };
  const tree = row.value === undefined ? undefined : mask.tree(table, row.value);
  return question.table === undefined ? { ...view, bytes: undefined, tree } : { ...view, version: row.version, tree };
}

export async function fileView(source: Source, address: Address): Promise<FileView> {
  const found = await find(source, address, true);
  if (!found) throw new TablemeshError('NOT_FOUND', 'This row is gone.');
  const [table, { value }] = found;
  if (source.mask.of(table)) throw invalidOption('This value is masked.');
  if (typeof value === 'string' && !/\p{Surrogate}/u.test(value)) return { extension: 'txt', text: value };
  if (types.isUint8Array(value)) return { extension: 'bin', text: Buffer.from(value).toString('base64') };
  return { extension: 'json', text: writeTagged(value) };
}
