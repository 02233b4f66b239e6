import type { Answerer } from '../admin/request-handler.js';
import type { NodeState } from '../admin/stats.js';
import type { Condition } from '../base/conditions.js';
import type { WaitOptions } from '../base/wait.js';
import type { Member } from '../cluster/roster.js';
import type { CallerHost } from '../consensus/caller.js';
import type { Loads } from '../tables/cache/flights.js';
import type { Catalog } from '../tables/catalog.js';
import type { LimitsHost } from '../tables/counters/limits/host.js';
import type { SessionHost } from '../tables/sessions/table.js';

/** What serving clients needs of a node. */
export interface GatewayHost {
  readonly node: { members(): Member[]; isOnline(id: string): boolean };
  readonly engine: NodeState & {
    readonly stopped: boolean;
    readonly currency: { readonly isInTouch: boolean } | undefined;
  };
  readonly catalog: Catalog;
  readonly loads: Loads;
  readonly waits: {
    current(): Promise<void> | undefined;
    until<Result>(call: string, options: WaitOptions, condition: Condition<Result>): Promise<Result>;
    recheck(): void;
    spread(givenMs?: number): Promise<void>;
    flush(options: WaitOptions): Promise<unknown>;
    catchUp(options: WaitOptions): Promise<void>;
    catchUpBriefly(patienceMs: number, roundTrips?: number): Promise<void>;
  };
  /** What the node's own services stand on, so that clients share their state. */
  readonly services: CallerHost & LimitsHost & SessionHost;
  /** `close()` awaits these while the node still takes writes. */
  readonly beforeClose: Set<() => unknown>;
  readonly answer: Answerer;
}
