import type { Runtime } from '../base/runtime.js';
import type { Channels } from '../cluster/channels.js';
import type { Mesh } from '../cluster/mesh.js';
import type { DataDir } from '../disk/data-dir.js';
import type { Replicator } from '../sync/replicator.js';
import type { TableHost } from '../tables/host.js';

/** The rooms of a node, as its reports read them. */
export interface NodeState extends TableHost {
  readonly name: string;
  readonly runtime: Runtime;
  readonly replicator: Replicator;
  readonly channels: Channels;
  readonly mesh: Mesh | undefined;
  readonly dataDir: DataDir | undefined;
  readonly ready: boolean;
  /** Why its copy may lack what the cluster holds. */
  readonly doubt: string | undefined;
  /** Absent for a local store. */
  readonly currency: { readonly lack: string | undefined; readonly stalledMs: number | undefined } | undefined;
  readonly closing: boolean;
  /** Why it could not start. */
  readonly failure: unknown;
}
