// One process of `tablemesh bench`.
import { readFileSync } from 'node:fs';
import { deserialize } from 'node:v8';
import { createNode } from '../../node/node.js';
import type { Table } from '../../tables/table/table.js';
import { answerCalls } from './member.js';
import { nodeWork } from './node-work.js';
import { parsed, type RowSet, repeating, SESSIONS, scattered } from './rows.js';

export interface Setup {
  readonly secret: string;
  /** A file of the user's values, as `v8.serialize` writes them. */
  readonly values: string | undefined;
}

/** The rows that are read often take no more than this share of the table. */
const HOT_SHARE = 0.1;
const HOT_READS = 200_000;
const HOT_MS = 200;

let secret: string;
let rows: RowSet;
let table: Table;

/** In µs a read. */
function timeGets(keys: readonly (string | number)[], most: number): number {
  const startedAt = performance.now();
  let reads = 0;
  do {
    for (const key of keys) if (table.get(key) === undefined) throw new Error('A row is missing.');
    reads += keys.length;
  } while (reads < most && performance.now() - startedAt < HOT_MS);
  return ((performance.now() - startedAt) * 1000) / reads;
}

const calls = {
  ...nodeWork({
    open(options) {
      const node = createNode({ ...options, env: false });
      table = node.table('rows');
      return { node, table };
    },
    clustered: (peers) => ({ cluster: 'bench', secret, listen: '127.0.0.1:0', peers }),
    rowsOf: () => rows,
  }),
  open(setup: Setup): void {
    secret = setup.secret;
    rows = setup.values ? repeating(deserialize(readFileSync(setup.values))) : SESSIONS;
  },
  resident: (): number => process.memoryUsage.rss(),
  gets({ count }: { count: number }): { firstRead: number; read: number } {
    const keys = parsed(scattered(count).map((index) => rows.keyAt(index)));
    const firstRead = timeGets(keys, 0);
    const hot = keys.slice(0, Math.ceil(count * HOT_SHARE));
    timeGets(hot, HOT_READS);
    return { firstRead, read: timeGets(hot, HOT_READS) };
  },
};

answerCalls((name, args) => calls[name as keyof typeof calls](args));
