import type { TablemeshNode } from '../../node/node.js';
import type { NodeOptions } from '../../node/options.js';
import type { Table } from '../../tables/table/table.js';
import { PATIENCE_MS, timed, until } from './measure.js';
import type { RowSet } from './rows.js';
import { checkRows, type Range, type Work, writeWork } from './work.js';

export const WAIT = { timeoutMs: 5 * PATIENCE_MS };

export interface NodeSetup {
  /** With no options, a local store. */
  open(options?: NodeOptions): { node: TablemeshNode; table: Table };
  /** Those of a member. */
  clustered(peers?: string[]): NodeOptions;
  rowsOf(range: Range): RowSet;
}

export interface NodeWork extends Work {
  start(options?: NodeOptions): Promise<void>;
  check(range: Range): Promise<void>;
  /** Gives its address. */
  found(): Promise<string | undefined>;
  join(given: { address: string }): Promise<number>;
  linked(given: { replicas: number }): Promise<void>;
  leave(): Promise<void>;
  dump(given: { path: string }): Promise<number>;
  restore(given: { path: string }): Promise<number>;
}

/** The calls of a member that runs one node, through the public API. */
export function nodeWork({ open, clustered, rowsOf }: NodeSetup): NodeWork {
  let node: TablemeshNode;
  let table: Table;
  let replicaCount = 0;
  const start = (options?: NodeOptions): Promise<void> => {
    ({ node, table } = open(options));
    return node.ready(WAIT);
  };
  const writes = writeWork(
    {
      setMany(keys, rows, from, to) {
        for (let at = from; at < to; at++) table.set(keys[at], rows[at]);
      },
      // `flush` does not wait for a peer that is offline, and that peer would catch up before its rows are checked.
      async settle() {
        const { copies } = await node.flush(WAIT);
        if (copies <= replicaCount) throw new Error(`Only ${copies - 1} of ${replicaCount} replicas acknowledged.`);
      },
    },
    rowsOf,
  );
  return {
    ...writes,
    start,
    check: (range) =>
      checkRows({ size: () => table.size, getMany: (keys) => keys.map((key) => table.get(key)) }, rowsOf(range), range),
    async found() {
      await start(clustered());
      return node.address;
    },
    join: ({ address }) => timed(() => start(clustered([address]))),
    async linked({ replicas }) {
      replicaCount = replicas;
      const online = (): number => node.members().filter(({ status }) => status === 'online').length;
      await until(`${replicas} peers to be online`, () => online() === replicas + 1);
    },
    leave: () => node.close(WAIT),
    dump: ({ path }) => timed(() => table.dump(path, WAIT)),
    async restore({ path }) {
      await start();
      return timed(() => table.restore(path, WAIT));
    },
  };
}
