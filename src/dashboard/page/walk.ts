import type { Cursor, RowsView, RowView, TableName } from '../shapes.js';
import { ask, MemberLeft } from './server.js';

const PAGE_ROWS = 25;

export interface Walk extends TableName {
  find: string;
  largest: boolean;
  page: number;
  member: string | undefined;
  /** Where that page begins on that member. Without it, the earlier pages' rows are counted off. */
  slot: number;
}

/** One page of rows. `advanced` hears of each step of a long search. If its member is gone, another gives that page. */
export async function walk(terms: Walk, signal: AbortSignal, advanced: (soFar: RowsView) => void): Promise<RowsView> {
  const { table, type, find, largest, page, member } = terms;
  const slot = member === undefined ? 0 : terms.slot;
  let from: Cursor = { member, slot, skip: slot > 0 ? 0 : (page - 1) * PAGE_ROWS };
  let rows: RowView[] = [];
  try {
    for (let looked = 0; ; ) {
      const limit = largest ? PAGE_ROWS : PAGE_ROWS - rows.length;
      const part = await ask('rows', { table, type, find, largest, from, limit }, signal);
      rows = [...rows, ...part.rows];
      if (largest) rows = rows.sort((one, other) => Number(other.bytes) - Number(one.bytes)).slice(0, PAGE_ROWS);
      looked += part.looked;
      if (!part.next || (!largest && rows.length >= PAGE_ROWS)) return { ...part, rows, looked };
      advanced({ ...part, rows });
      from = part.next;
    }
  } catch (error) {
    if (!(error instanceof MemberLeft) || member === undefined) throw error;
    return walk({ ...terms, member: undefined }, signal, advanced);
  }
}
