import { serialize } from 'node:v8';
import { TablemeshError } from '../../base/error.js';
import { MIB } from '../../base/limits.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import { ValueEncoder } from '../../codec/value-encoder.js';
import { EXPORT_LIMITS, readRows } from '../rows/file.js';
import { isRowLine, readRowLine } from '../rows/line.js';
import { type RowSet, repeating, SESSIONS } from './rows.js';

/** What a run measures, sized so that it takes well under a minute. */
export interface Plan {
  readonly nodes: number;
  readonly rows: RowSet;
  /** The user's, as `v8.serialize` writes them, and how many they are. */
  readonly own: { readonly values: Buffer; readonly count: number } | undefined;
  /** Of a value once it is encoded, on average. */
  readonly rowBytes: number;
  /** The rows of the table, and those that a round writes in batches and one by one. */
  readonly count: number;
  readonly batched: number;
  readonly singles: number;
  readonly perTick: number;
}

export const ROUNDS = 3;

export type Figures = Partial<
  Record<'read' | 'firstRead' | 'batchedWrites' | 'acknowledgedWrite' | 'join' | 'dump' | 'restore' | 'memory', number>
>;

const MAX_ROWS = 100_000;
const MAX_BYTES = 32 * MIB;
const MAX_SINGLES = 2000;

/** The first rows of a file that `import` would take, as a table gives them back. */
async function readValues(file: string, encoding: string | undefined): Promise<{ values: unknown[]; bytes: number }> {
  const [encoder, decoder] = [new ValueEncoder(), new ValueDecoder()];
  const name = file === '-' ? 'standard input' : file;
  const values: unknown[] = [];
  let bytes = 0;
  let isExport: boolean | undefined;
  const options = { name, encoding, checkKeys: false, limits: EXPORT_LIMITS };
  for await (const { row, line } of readRows(file === '-' ? process.stdin : file, options)) {
    isExport ??= isRowLine(row);
    try {
      const packed = encoder.encode(isExport ? readRowLine(row).value : row, 'the row');
      values.push(decoder.mutable(packed));
      bytes += packed.length;
    } catch (error) {
      if (!(error instanceof TablemeshError)) throw error;
      throw new TablemeshError(error.code, `Cannot read ${name}: line ${line}: ${error.message}`);
    }
    if (values.length === MAX_ROWS || bytes >= MAX_BYTES) break;
  }
  if (values.length === 0) throw new TablemeshError('INVALID_VALUE', `Cannot read ${name}: it holds no rows.`);
  return { values, bytes };
}

export async function planOf(nodes: number, file: string | undefined, encoding: string | undefined): Promise<Plan> {
  const read = file === undefined ? undefined : await readValues(file, encoding);
  const rowBytes = read ? read.bytes / read.values.length : new ValueEncoder().encode(SESSIONS.rowAt(1e4), '').length;
  // Every node takes every row, and here they share one machine.
  const share = Math.min(1, 3 / nodes);
  const count = Math.ceil(share * Math.min(MAX_ROWS, MAX_BYTES / rowBytes));
  return {
    nodes,
    rows: read ? repeating(read.values.slice(0, count)) : SESSIONS,
    own: read && { values: serialize(read.values.slice(0, count)), count: Math.min(count, read.values.length) },
    rowBytes: Math.round(rowBytes),
    count,
    batched: Math.ceil(count / 2),
    singles: Math.ceil(Math.min(share * MAX_SINGLES, count / 4)),
    perTick: Math.ceil(Math.min(100, MIB / rowBytes)),
  };
}
