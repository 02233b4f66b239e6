import { majorityOf } from '../../base/majority.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import { FORGET_AFTER_MS, LiveRows, type Owner } from '../live-rows.js';
import type { Declaration } from './options.js';

/** A node's hold on one partition. Any of the three keeps the others from starting it. */
export interface Claim {
  readonly partition: number;
  readonly state: 'claiming' | 'running' | 'stopping';
  /** When it began to run, by that node's wall clock. It only decides which of two gives way. */
  readonly since: number;
  readonly fencingToken: number | undefined;
}

/** One task of one node, as the others see it. */
export interface Posting extends Pick<Declaration, 'name' | 'kind' | 'partitions'> {
  /** The node could run it now. */
  readonly willing: boolean;
  readonly claims: readonly Claim[];
  /** Partitions that have ended for good. */
  readonly finished: readonly number[];
}

interface Row {
  /** Of the Tasks object. */
  readonly id: string;
  readonly pulse: number;
  /** The claims stand for this long after the last pulse of a node that is offline. */
  readonly holdMs: number;
  readonly tasks: readonly Posting[];
}

/** Another node whose claims stand. */
export interface Rival extends Row, Owner {
  /** It is online, or its pulses arrive through other nodes. */
  readonly alive: boolean;
}

/**
 * What each node declares and runs, in one row that it rewrites as a pulse. Writes travel around a broken link, so a
 * pulse tells a node that is merely out of reach from one that is gone.
 */
export class TaskBoard {
  readonly id: string;
  readonly rows: LiveRows<Row>;
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #holdMs: number;
  #heard = new Map<string, { pulse: number; at: number; pulsing: boolean }>();
  #readAt = 0;
  #pulse = 0;

  constructor(node: TablemeshNode, changed: () => void) {
    this.#host = hostOf(node);
    this.id = this.#host.runtime.randomId().toString(36);
    this.#node = node;
    // The extra half is the time that a task in a minority has to stop, after its lease ran out.
    this.#holdMs = this.#host.settings.downAfterMs * (majorityOf(node) > 1 ? 1.5 : 1);
    const forgetAfterMs = Math.max(FORGET_AFTER_MS, 2 * this.#holdMs);
    this.rows = new LiveRows(node, 'tasks', { forgetAfterMs, keepReplaced: true, changed });
  }

  post(tasks: readonly Posting[]): void {
    const row = { id: this.id, pulse: ++this.#pulse, holdMs: this.#holdMs, tasks };
    this.rows.put(tasks.length > 0 ? row : undefined, this.id);
  }

  rivals(): Rival[] {
    const now = this.#host.runtime.monotonic();
    // A process that was frozen heard nothing, which says nothing about the others.
    const wasFrozen = now - this.#readAt > 0.75 * this.#host.settings.downAfterMs;
    const before = this.#heard;
    this.#readAt = now;
    this.#heard = new Map();
    return this.rows.all().flatMap((row) => {
      if (row.id === this.id) return [];
      const { pulse } = row;
      let heard = before.get(row.id) ?? { pulse, at: now, pulsing: false };
      if (heard.pulse !== pulse) heard = { pulse, at: now, pulsing: true };
      else if (wasFrozen) heard = { ...heard, at: now };
      this.#heard.set(row.id, heard);
      const online = this.#node.isOnline(row.nodeId);
      return online || now - heard.at < row.holdMs ? [{ ...row, alive: online || heard.pulsing }] : [];
    });
  }

  /** Deletes the rows whose claims have run out, so that a node that joins later does not wait for them anew. */
  clearLapsed(): void {
    const standing = new Set([this.id, ...this.rivals().map(({ id }) => id)]);
    for (const [key, { id }] of [...this.rows.table]) if (!standing.has(id)) this.rows.table.delete(key);
  }
}
