import { valuesAt } from '../admin/downloads.js';
import type { Overview } from '../admin/protocol.js';
import { nameLabel } from '../base/labels.js';
import type { AdminClient } from './admin-client.js';
import { CONFIG } from './lists/config.js';
import { type ListDefinition, Owners } from './lists/definition.js';
import { LOCKS } from './lists/locks.js';
import { BEACON, SERVICES } from './lists/services.js';
import { SCHEDULES, TASKS } from './lists/tasks.js';
import type { Mask } from './mask.js';
import { readRows } from './reads.js';
import { LIST_ROWS, type ListName, type ListView, type TableName } from './shapes.js';

const MAX_ROWS = 20_000;
const LISTS: Record<ListName, ListDefinition> = {
  beacon: BEACON,
  services: SERVICES,
  tasks: TASKS,
  schedules: SCHEDULES,
  locks: LOCKS,
  config: CONFIG,
};

export const LIST_NAMES = Object.keys(LISTS);

/** It reads the services' tables, so no member need have opened them. */
export async function readList(
  client: AdminClient,
  { tables }: Overview,
  list: ListDefinition,
): Promise<{ table?: TableName; rows: unknown[]; now: number }> {
  const [held] = list.tables.flatMap((wanted) => tables.filter(({ name, rows }) => name === wanted && rows > 0));
  if (!held) return { rows: [], now: 0 };
  const { now } = await client.ask('describe', { table: held.name });
  const values = valuesAt(now);
  const rows = await readRows(client, { tables: [held.name], limit: MAX_ROWS + 1 });
  return { table: { table: held.name, type: held.type }, rows: rows.map((row) => values.valueOf(row)), now };
}

function doubtOf({ members: [{ name, vitals }] }: Overview, rows: number): string | undefined {
  if (rows > MAX_ROWS)
    return `Only ${MAX_ROWS.toLocaleString('en-US')} rows were read, so this may be incomplete or wrong. Use tablemesh scan for all.`;
  const consensus = vitals?.health.consensus;
  if (consensus && consensus.leader === undefined)
    return `This is what ${nameLabel(name)} last knew. It has no leader, so the rest of the cluster may have moved on.`;
  return undefined;
}

export async function listView(
  client: AdminClient,
  mask: Mask,
  overview: Overview,
  name: ListName,
  page: number,
): Promise<ListView> {
  const list = LISTS[name];
  const { table, rows, now } = await readList(client, overview, list);
  const preview = (value: unknown): string => mask.row(table as TableName, { key: '', value, bytes: 0 }).preview;
  const lines = list.lines(rows as never[], new Owners(overview), { now, preview });
  const { compare } = new Intl.Collator('en', { numeric: true });
  lines.sort((one, other) => compare(one[0], other[0]) || compare(one[1], other[1]));
  return {
    columns: list.columns,
    rows: lines.slice((page - 1) * LIST_ROWS, page * LIST_ROWS),
    total: lines.length,
    doubt: doubtOf(overview, rows.length),
    isMasked: table && mask.of(table) !== undefined,
  };
}
