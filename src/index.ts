export type { Health, Problem } from './admin/health.js';
export type { PeerStats, Stats, TableStats, Timings } from './admin/stats.js';
export { type ErrorCode, TablemeshError } from './base/error.js';
export type { Logger } from './base/log.js';
export type { WaitOptions } from './base/wait.js';
export type { RequestOptions, Sender, SendOptions } from './cluster/channel-options.js';
export type { Channels } from './cluster/channels.js';
export type { Member } from './cluster/roster.js';
export type { Transport } from './cluster/transport.js';
export type { ArrayKey, TableKey } from './codec/array-key.js';
export type { Key, TableType } from './codec/entry.js';
export type { Consensus } from './consensus/report.js';
export type { Discovery, DiscoveryContext } from './discovery/discovery.js';
export { inspectFile } from './disk/backups.js';
export type { DumpResult, FileInfo } from './disk/dump-file.js';
export { createNode, type NodeEvents, type TablemeshNode } from './node/node.js';
export type { FlushOptions, NodeOptions } from './node/options.js';
export { sharedNode } from './node/shared-node.js';
export type { Cache } from './tables/cache/cache.js';
export type { CacheOptions, CacheWriteOptions, FetchOptions, Loader } from './tables/cache/options.js';
export type { Counters, CountersOptions } from './tables/counters/counters.js';
export type { WriteOptions } from './tables/deadline.js';
export type { DumpOptions, NodeRestoreOptions, RestoreOptions, RestoreResult, TableChanges } from './tables/host.js';
export { ABSENT, ANY, type Pattern } from './tables/pattern.js';
export type { Frozen, Input } from './tables/row-types.js';
export type { Bag, BagOptions } from './tables/table/bag.js';
export type {
  Index,
  IndexRangeOptions,
  RangeOptions,
  RankOptions,
  RowOptions,
  TableInfo,
  TableOptions,
} from './tables/table/options.js';
export type { Page, PageOptions } from './tables/table/page.js';
export type { Schema } from './tables/table/schema.js';
export type { Conflict, Table } from './tables/table/table.js';
export type { Change } from './tables/table/watchers.js';
