import type { Runtime } from '../base/runtime.js';
import type { Channels } from '../cluster/channels.js';
import type { Mesh } from '../cluster/mesh.js';
import type { TableType } from '../codec/entry.js';
import { STREAMS } from '../codec/messages.js';
import type { Group } from '../consensus/group.js';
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
  readonly group: Group;
  readonly dataDir: DataDir | undefined;
  readonly ready: boolean;
  /** Why its copy may lack what the cluster holds. */
  readonly doubt: string | undefined;
  /** Absent for a local store. */
  readonly currency:
    | { readonly lack: string | undefined; readonly isAlone: boolean; readonly stalledMs: number | undefined }
    | undefined;
  readonly closing: boolean;
  /** Why it could not start. */
  readonly failure: unknown;
}

/** The counts are of this run of this node. */
export interface TableStats {
  name: string;
  type: TableType;
  rows: number;
  /** Of the encoded values. */
  bytes: number;
  /** What the table takes in this process: exact for its pages and arrays, and estimated for its part of the heap. */
  memoryBytes: number;
  tombstones: number;
  /** Made by this node. */
  writes: number;
  /** Writes of this node that lost to concurrent ones. */
  conflicts: number;
  /** Rows that a comparison with a peer removed or brought back. */
  repairs: number;
  expired: number;
  /** These two are 0 unless it is a cache. */
  hits: number;
  misses: number;
  /** Rows of a cache, or sessions, that this node removed to stay within a bound. */
  evictions: number;
  /** New sessions that it refused at `max`. */
  refusals: number;
}

export interface PeerStats {
  name: string;
  address: string;
  /** The protocol version of the link. */
  protocol: number;
  /** How long it has lacked a write of this node, to within a heartbeat. */
  lagMs: number;
  /** How far its wall clock is ahead. */
  skewMs: number;
  queuedBytes: number;
  bytesSent: number;
  bytesReceived: number;
}

export interface Timings {
  count: number;
  totalMs: number;
  longestMs: number;
}

export interface Stats {
  tables: TableStats[];
  peers: PeerStats[];
  /** Catch-ups from peers, audits included. */
  syncs: Timings;
  /** Those that this node decided as the leader, `update` among them. A conflict makes one run again, or wait. */
  transactions: { commits: number; conflicts: number };
  /** Channel messages that were not sent, because too much waited for their node. */
  droppedMessages: number;
  /** Absent without `dataDir`. */
  disk: { logBytes: number; snapshotBytes: number; snapshots: Timings } | undefined;
}

export function statsOf({ replica, replicator, mesh, dataDir, channels, group }: NodeState): Stats {
  const stores = [...replica.stores()].filter(({ exists }) => exists);
  return {
    tables: stores.map(({ head: { name, type }, size, bytes, memoryBytes, tombstones, counts }) => ({
      name,
      type,
      rows: size,
      bytes,
      memoryBytes,
      tombstones,
      ...counts,
    })),
    peers: Array.from(mesh?.links.values() ?? [], (link) => {
      const { name, address, version, skewMs, bytesSent, bytesReceived } = link;
      const peer = replicator.peers.get(link.origin);
      const queuedBytes = STREAMS.reduce((bytes, stream) => bytes + link.backlog(stream), 0);
      return {
        name,
        address,
        protocol: version,
        lagMs: peer ? replicator.broadcast.lagMs(peer) : 0,
        skewMs,
        queuedBytes,
        bytesSent,
        bytesReceived,
      };
    }),
    syncs: { ...replicator.pulls.times },
    transactions: { ...group.self.transactions },
    droppedMessages: channels.dropped,
    disk: dataDir && {
      logBytes: dataDir.logBytes,
      snapshotBytes: dataDir.snapshotBytes,
      snapshots: { ...dataDir.snapshotTimes },
    },
  };
}
