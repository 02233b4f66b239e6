import { MIB } from './limits.js';

/** The numbers that a node runs by. Users set the first group; the simulator shrinks the rest to reach rare paths. */
export const DEFAULT_SETTINGS = {
  heartbeatMs: 1000,
  downAfterMs: 5000,
  joinTimeoutMs: 5000,
  tombstoneMs: 600_000,
  maxTombstones: 250_000,
  fsyncMs: 1000,

  /** How long `ready()` waits for members that may hold later writes, and for one of `peers` if it is not among them. */
  awaitMembersMs: 30_000,
  awaitPeersMs: Infinity,
  /** A pause of the process counts as a stall from here on. It is below the time for which peers wait for a write. */
  stallMs: 200,
  /** How long a member that is away keeps tombstones from leaving. */
  absenceMs: 7 * 86_400_000,
  /** Between audits, which take the peers in turn. */
  auditMs: 60_000,
  /** Between sweeps, while any row or tombstone has a time to leave. */
  sweepMs: 100,
  /** Entries that long work handles before it lets the event loop turn. */
  stepEntries: 1024,
  /** Rows to a bucket, on average, when two nodes compare a table. */
  bucketRows: 128,
  /** A peer with this much of the broadcast waiting for it is skipped, and catches up later. */
  slowPeerBytes: 16 * MIB,
  /** Bytes that a link may have on their way before the other end has handled them. */
  windowBytes: MIB,
  /** The log is compacted once it is longer than this and than the last snapshot. */
  compactAfterBytes: 8 * MIB,
};

export type Settings = Readonly<typeof DEFAULT_SETTINGS>;
