import type { Log } from '../base/log.js';
import type { Cancel, Runtime } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import type { Mesh } from '../cluster/mesh.js';
import type { Run } from '../codec/group-messages.js';
import type { ValueEncoder } from '../codec/value-encoder.js';
import type { Replica } from '../replica/replica.js';
import type { Replicator } from '../sync/replicator.js';
import type { Situation } from './recovery.js';

/** What a group needs of its node. */
export interface GroupHost {
  readonly name: string;
  /** Names this run, as `node.id` does. */
  readonly run: number;
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly log: Log;
  readonly encoder: ValueEncoder;
  readonly replica: Replica;
  readonly replicator: Replicator;
  /** Absent for a local store. */
  readonly mesh: Mesh | undefined;
  /** 0 if the option was not given. */
  readonly expectedNodes: number;
  /** Each side of a split goes on by itself. */
  readonly recoversAlone: boolean;
  /** A later run will have the same address, so a running cluster goes on dialling it. */
  readonly returns: boolean;
  readonly process: {
    name(): string;
    /** Whether the process of that name is known to run no more. */
    hasEnded(name: string): boolean;
    /** Calls `hook` on SIGTERM. If that would end the process at once, it first waits for `done`. */
    atTermination(hook: (done: () => void) => void): Cancel;
  };
  /** Its tables have caught up. */
  isReady(): boolean;
  /** The group may no longer be what its `ready()` waits for. */
  caughtUp(): void;
  /** Names the address that this run has bound, which no other run can hold meanwhile. Empty if that is not so. */
  socket(): string;
  /** The members whose folders outlived this node's. */
  awaited(): Run[];
  surroundings(): Pick<Situation, 'peers' | 'seesAll'> & { readonly isOnLoopback: boolean };
  /** The other folders of this node's `dataDir` that know of a group. */
  groupFolders(): string[];
  /** Takes in the folders of stopped nodes that shared this one's `dataDir`. */
  gather(): void;
  /** Something happened that a caller may be waiting for. */
  changed(): void;
}

/** One lock in a coordinator. A leader answers only while it holds that, and whoever holds it may recover the group. */
export interface Authority {
  /** The coordinator can be reached. */
  readonly isFit: boolean;
  readonly isHeld: boolean;
  /** Tries to take the lock this often, and keeps it. With nothing, gives it back. */
  want(everyMs: number | undefined): void;
}

/** Between two heartbeats of a leader. A lease must outlast several. */
export function beatOf({ heartbeatMs, downAfterMs }: Settings): number {
  return Math.min(heartbeatMs, downAfterMs / 5);
}

/** A leader waits this many times a lease before it acts on its end. The rest is the holder's time to stop. */
export const LAPSE = 1.5;
