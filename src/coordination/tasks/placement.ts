import { isDeepStrictEqual } from 'node:util';
import { AwakeClock } from '../../base/awake-clock.js';
import { rendezvous } from '../../base/rendezvous.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import { byOwner, FORGET_AFTER_MS, LiveRows, type Owner } from '../../services/live-rows.js';
import type { Declaration, Restarts, ScheduleReport } from './options.js';

/** A node's hold on one partition. Any of the three keeps the others from starting it. */
export interface Claim {
  readonly partition: number;
  readonly state: 'claiming' | 'running' | 'stopping';
  /** When it began to run, by that node's wall clock. It only decides which of two gives way. */
  readonly since: number;
  readonly fencingToken: number | undefined;
  readonly restarts?: Restarts;
}

/** One task of one node, as the others see it. */
export interface TaskReport extends Pick<Declaration, 'name' | 'kind' | 'partitions'> {
  /** The node could run it now. */
  readonly willing: boolean;
  readonly claims: readonly Claim[];
  /** Partitions that have ended for good. */
  readonly finished: readonly number[];
  /** Those of `finished` whose last run threw. A node of 0.2.0 neither posts nor reads it. */
  readonly failed?: readonly number[];
  readonly schedule?: ScheduleReport;
}

interface Row {
  /** Of this row. It breaks the tie between two claims. */
  readonly id: string;
  /** Counts the writes of this row. It has this name on a link, where nodes of 0.2.0 read it too. */
  readonly pulse: number;
  /** The claims stand for this long after the last heartbeat of a node that is offline. */
  readonly holdMs: number;
  readonly tasks: readonly TaskReport[];
}

/** One task of one node, and the row that lists it. */
export interface Listing extends Owner {
  readonly id: string;
  readonly report: TaskReport;
}

/** Another node whose claims stand. */
export interface Rival extends Listing {
  /** It is online, or its heartbeats arrive through other nodes. */
  readonly alive: boolean;
}

/** A row of this node, as it is to be written. */
interface OwnRow {
  readonly id: string;
  pulse: number;
  /** By name. `undefined` until the task is first posted. */
  readonly reports: Map<string, TaskReport | undefined>;
}

/** A change rewrites a whole row, so more would make each cost more. Fewer would make each heartbeat cost more. */
const TASKS_A_ROW = 8;

/** The node for each partition. Their shares differ by one at most, and every node works out the same. */
export function place(task: string, partitions: number, nodes: readonly string[]): string[] {
  const least = Math.floor(partitions / nodes.length);
  const shares = new Map(nodes.map((node) => [node, 0]));
  let spare = partitions % nodes.length;
  return Array.from({ length: nodes.length === 0 ? 0 : partitions }, (_, partition) => {
    const open = nodes.filter((node) => (shares.get(node) as number) < least + Math.min(spare, 1));
    const node = rendezvous(open, `${partition} ${task}`) as string;
    const share = (shares.get(node) as number) + 1;
    shares.set(node, share);
    if (share > least) spare--;
    return node;
  });
}

/**
 * What each node declares and runs, in rows that it rewrites as a heartbeat. Writes travel around a broken link, so a
 * heartbeat tells a node that is merely out of reach from one that is gone.
 */
export class PlacementTable {
  readonly rows: LiveRows<Row>;
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #holdMs: number;
  /** By task name, for all Tasks objects of the node. */
  readonly #rowOf: Map<string, OwnRow>;
  readonly #ownRows = new Set<OwnRow>();
  readonly #withRoom = new Set<OwnRow>();
  readonly #unwritten = new Set<OwnRow>();
  /** By task name, the keys of the rows that list it. */
  readonly #listed = new Map<string, Set<string>>();
  /** By the key of the row. */
  readonly #heard = new Map<string, { pulse: number; at: number; isBeating: boolean }>();
  readonly #clock: AwakeClock;

  /** `changed` gets the name of each task in a row that changed, or `undefined` when a node came or went. */
  constructor(node: TablemeshNode, changed: (name: string | undefined) => void) {
    this.#host = hostOf(node);
    this.#node = node;
    this.#rowOf = this.#host.shared('task rows', () => new Map());
    this.#holdMs = this.#host.settings.downAfterMs;
    // A process that stood still heard nothing, which says nothing about the others.
    this.#clock = new AwakeClock(this.#host.runtime, 0.375 * this.#host.settings.downAfterMs, () => {
      for (const heard of this.#heard.values()) heard.at = this.#clock.now();
    });
    const forgetAfterMs = Math.max(FORGET_AFTER_MS, 2 * this.#holdMs);
    this.rows = new LiveRows(node, 'tasks', {
      forgetAfterMs,
      keepReplaced: true,
      changed: (keys) => keys ?? changed(undefined),
    });
    for (const [key, row] of this.rows.table) this.#hear(key, undefined, row);
    this.rows.table.watch(({ key, previous, value }) => {
      this.#hear(key, previous, value);
      for (const { name } of [...(previous?.tasks ?? []), ...(value?.tasks ?? [])]) changed(name);
    });
  }

  declares(name: string): boolean {
    return this.#rowOf.has(name);
  }

  /** Finds a row for the task, and returns its id. */
  add(name: string): string {
    const [own = { id: this.#host.runtime.randomId().toString(36), pulse: 0, reports: new Map() }] = this.#withRoom;
    own.reports.set(name, undefined);
    this.#rowOf.set(name, own);
    this.#ownRows.add(own);
    if (own.reports.size < TASKS_A_ROW) this.#withRoom.add(own);
    else this.#withRoom.delete(own);
    return own.id;
  }

  update(report: TaskReport): void {
    const own = this.#rowOf.get(report.name) as OwnRow;
    if (isDeepStrictEqual(report, own.reports.get(report.name))) return;
    own.reports.set(report.name, report);
    this.#unwritten.add(own);
  }

  remove(name: string): void {
    const own = this.#rowOf.get(name) as OwnRow;
    this.#rowOf.delete(name);
    own.reports.delete(name);
    this.#unwritten.add(own);
    this.#withRoom.add(own);
    if (own.reports.size > 0) return;
    this.#ownRows.delete(own);
    this.#withRoom.delete(own);
  }

  /** Writes the rows that have changed, or for a heartbeat all. */
  post(isHeartbeat: boolean): void {
    if (isHeartbeat) for (const own of this.#ownRows) this.#unwritten.add(own);
    for (const own of this.#unwritten) {
      this.#unwritten.delete(own);
      const tasks = [...own.reports.values()].filter((report) => report !== undefined);
      const row = { id: own.id, pulse: ++own.pulse, holdMs: this.#holdMs, tasks };
      this.rows.put(tasks.length > 0 ? row : undefined, own.id);
    }
  }

  /** By node name. */
  listings(name: string): Listing[] {
    return this.#listings(name).map(({ listing }) => listing);
  }

  rivals(name: string): Rival[] {
    const now = this.#clock.tick();
    const own = this.#rowOf.get(name)?.id;
    return this.#listings(name)
      .filter(({ key, row }) => row.id !== own && this.#stands(key, row, now))
      .map(({ key, row, listing }) => ({
        ...listing,
        alive: this.#node.isOnline(row.nodeId) || this.#heard.get(key)?.isBeating === true,
      }));
  }

  /** Deletes the rows whose claims have run out, so that a node that joins later does not wait for them anew. */
  clearLapsed(): void {
    const now = this.#clock.tick();
    for (const [key, row] of [...this.rows.table]) if (!this.#stands(key, row, now)) this.rows.table.delete(key);
  }

  #listings(name: string): { key: string; row: Row & Owner; listing: Listing }[] {
    const listings = [...(this.#listed.get(name) ?? [])].flatMap((key) => {
      const row = this.rows.table.get(key);
      const report = row?.tasks.find((task) => task.name === name);
      return row && report ? { key, row, listing: { id: row.id, node: row.node, nodeId: row.nodeId, report } } : [];
    });
    return listings.sort((one, other) => byOwner(one.row, other.row));
  }

  /** A local store has no rival: the other rows in it are those of its earlier runs. */
  #stands(key: string, row: Row & Owner, now: number): boolean {
    if (this.#node.isOnline(row.nodeId)) return true;
    const heard = this.#heard.get(key);
    return this.#host.peers !== undefined && (heard?.pulse !== row.pulse || now - heard.at < row.holdMs);
  }

  #hear(key: string, previous: Row | undefined, row: Row | undefined): void {
    const at = this.#clock.tick();
    const heard = this.#heard.get(key);
    if (!row) this.#heard.delete(key);
    else if (heard?.pulse !== row.pulse) this.#heard.set(key, { pulse: row.pulse, at, isBeating: heard !== undefined });
    for (const { name } of previous?.tasks ?? []) {
      const keys = this.#listed.get(name);
      if (keys?.delete(key) && keys.size === 0) this.#listed.delete(name);
    }
    for (const { name } of row?.tasks ?? [])
      this.#listed.set(name, (this.#listed.get(name) ?? new Set<string>()).add(key));
  }
}
