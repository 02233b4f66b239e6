import type { WaitOptions } from '../base/wait.js';
import type { Member } from '../cluster/roster.js';
import type { Backups } from '../disk/backups.js';
import type { Catalog } from '../tables/catalog.js';
import type { Health } from './health.js';
import type { BackupReport } from './protocol.js';
import type { NodeState } from './stats.js';

/** What answering the command line needs of a node. */
export interface AdminHost {
  readonly node: {
    readonly id: string;
    readonly expectedNodes: number | undefined;
    members(): Member[];
    isOnline(id: string): boolean;
    health(): Health;
    ready(options: WaitOptions): Promise<unknown>;
    recover(options: WaitOptions): Promise<{ missing: string[] }>;
    once(event: 'close', listener: () => void): unknown;
  };
  readonly engine: NodeState;
  readonly catalog: Catalog;
  readonly backups: Backups;
  readonly backupReports: ReadonlySet<() => BackupReport>;
  readonly waits: {
    current(options: WaitOptions): Promise<void> | undefined;
    flush(options: WaitOptions & { disk: boolean }): Promise<unknown>;
    catchUpBriefly(patienceMs: number): Promise<void>;
  };
  /** `close()` awaits these while the node still takes writes. */
  readonly beforeClose: Set<() => unknown>;
}
