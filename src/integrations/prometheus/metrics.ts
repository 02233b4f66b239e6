import type { Health } from '../../admin/health.js';
import type { PeerStats, Stats, TableStats, Timings } from '../../admin/stats.js';
import type { Member } from '../../cluster/roster.js';
import { TABLE_TYPES } from '../../codec/entry.js';
import type { Consensus } from '../../consensus/report.js';
import { DESCRIPTORS } from '../../tables/descriptors.js';

/** A node, as one scrape sees it. */
export interface Scrape extends Stats {
  health: Health;
  members: Member[];
}

type Sample = [labels: Record<string, string>, value: number];

type StatName = Exclude<keyof TableStats, 'name' | 'type'>;

/** One whose name ends in `_total` is a counter, and the others are gauges. Samples with the same labels add up. */
interface Metric {
  name: string;
  help: string;
  labelNames: string[];
  samples(scrape: Scrape): Sample[];
}

function perTable(name: string, help: string, field: StatName): Metric {
  return {
    name,
    help,
    labelNames: ['table', 'type'],
    samples: ({ tables }) => tables.map((table) => [{ table: table.name, type: table.type }, table[field]]),
  };
}

function perType(wanted: TableStats['type'], name: string, help: string, field: StatName): Metric {
  return {
    name,
    help,
    labelNames: ['table'],
    samples: ({ tables }) =>
      tables.filter(({ type }) => type === wanted).map((table) => [{ table: table.name }, table[field]]),
  };
}

function perPeer(name: string, help: string, value: (peer: PeerStats) => number): Metric {
  return {
    name,
    help,
    labelNames: ['peer'],
    samples: ({ peers }) => peers.map((peer) => [{ peer: peer.name }, value(peer)]),
  };
}

function perMember(
  name: string,
  help: string,
  members: (consensus: Consensus) => string | string[] | undefined,
): Metric {
  return {
    name,
    help,
    labelNames: ['member'],
    samples: ({ health: { consensus } }) =>
      [(consensus && members(consensus)) ?? []].flat().map((member) => [{ member }, 1]),
  };
}

function single(name: string, help: string, value: (scrape: Scrape) => number | undefined): Metric {
  const samples = (scrape: Scrape): Sample[] => [value(scrape) ?? []].flat().map((number) => [{}, number]);
  return { name, help, labelNames: [], samples };
}

function timed(noun: string, what: string, timings: (scrape: Scrape) => Timings | undefined): Metric[] {
  const part = (field: keyof Timings, unit: number) => (scrape: Scrape) => {
    const found = timings(scrape);
    return found && found[field] / unit;
  };
  return [
    single(`${noun}s_total`, `Finished ${what}.`, part('count', 1)),
    single(`${noun}_seconds_total`, `Time that ${what} took.`, part('totalMs', 1000)),
    single(`${noun}_longest_seconds`, `The longest of the ${what} since the node started.`, part('longestMs', 1000)),
  ];
}

/** For the `AggregatorRegistry` of `node:cluster`: those that make no sense as a sum over the workers. */
export const AGGREGATORS: Readonly<Record<string, 'min' | 'max' | 'average' | undefined>> = {
  health: 'min',
  problems: 'max',
  members: 'max',
  consensus_has_leader: 'min',
  consensus_leader: 'max',
  consensus_voters: 'max',
  consensus_learners: 'max',
  consensus_missing: 'max',
  consensus_may_fail: 'min',
  rows: 'max',
  bytes: 'max',
  table_memory_bytes: 'max',
  tombstones: 'max',
  peer_lag_seconds: 'max',
  peer_clock_skew_seconds: 'average',
  sync_longest_seconds: 'max',
  snapshot_longest_seconds: 'max',
};

export const METRICS: readonly Metric[] = [
  {
    name: 'health',
    help: '1 for the status that the node has, and 0 for the others.',
    labelNames: ['status'],
    samples: ({ health }) => ['ok', 'degraded', 'down'].map((status) => [{ status }, Number(status === health.status)]),
  },
  {
    name: 'problems',
    help: 'Health problems of each kind.',
    labelNames: ['kind'],
    samples: ({ health }) => health.problems.map((problem) => [{ kind: problem.split(':')[0] }, 1]),
  },
  {
    name: 'members',
    help: 'Members that the node knows of, itself included.',
    labelNames: ['status'],
    samples: ({ members }) =>
      ['online', 'offline'].map((status) => [{ status }, members.filter((member) => member.status === status).length]),
  },
  single(
    'consensus_has_leader',
    '1 while the node has a leader, and otherwise 0.',
    ({ health: { consensus } }) => consensus && Number(consensus.leader !== undefined),
  ),
  perMember('consensus_leader', '1 for the leader.', ({ leader }) => leader),
  perMember('consensus_voters', '1 for each voter.', ({ voters }) => voters),
  perMember('consensus_learners', '1 for each learner.', ({ learners }) => learners),
  perMember('consensus_missing', '1 for each node that calls wait for.', ({ missing }) => missing),
  single(
    'consensus_may_fail',
    'How many more voters may fail before calls have to wait.',
    ({ health }) => health.consensus?.mayFail,
  ),
  single(
    'transactions_total',
    'Transactions that the node made as the leader.',
    ({ transactions }) => transactions.commits,
  ),
  single(
    'transaction_conflicts_total',
    'Times that it had one run again, or wait.',
    ({ transactions }) => transactions.conflicts,
  ),
  perTable('rows', 'Rows that the node holds.', 'rows'),
  perTable('bytes', 'Bytes of encoded values that the node holds.', 'bytes'),
  perTable('table_memory_bytes', 'What the table takes in the memory of the node.', 'memoryBytes'),
  perTable('tombstones', 'Deletes that the node still remembers.', 'tombstones'),
  perTable('writes_total', 'Writes and deletes that the node made.', 'writes'),
  perTable('conflicts_total', 'Writes of the node that lost to concurrent ones.', 'conflicts'),
  perTable('repairs_total', 'Rows that a comparison with a peer removed or brought back.', 'repairs'),
  perTable('expired_total', 'Rows that were freed after their deadline.', 'expired'),
  ...TABLE_TYPES.flatMap((type) =>
    Object.entries(DESCRIPTORS[type].metrics ?? {}).map(([count, [name, help]]) =>
      perType(type, name, help, count as StatName),
    ),
  ),
  perPeer('peer_lag_seconds', 'How long the peer has lacked a write of the node.', ({ lagMs }) => lagMs / 1000),
  perPeer('peer_queued_bytes', 'Bytes that wait to be sent to the peer.', ({ queuedBytes }) => queuedBytes),
  perPeer('peer_clock_skew_seconds', "How far the peer's clock is ahead.", ({ skewMs }) => skewMs / 1000),
  perPeer('peer_sent_bytes_total', 'Bytes sent on the link to the peer.', ({ bytesSent }) => bytesSent),
  perPeer('peer_received_bytes_total', 'Bytes received on the link to the peer.', ({ bytesReceived }) => bytesReceived),
  single(
    'dropped_messages_total',
    'Channel messages not sent to a peer that was too far behind.',
    ({ droppedMessages }) => droppedMessages,
  ),
  ...timed('sync', 'catch-ups and audits', ({ syncs }) => syncs),
  ...timed('snapshot', 'snapshots', ({ disk }) => disk?.snapshots),
  single('snapshot_bytes', 'The size of the last snapshot.', ({ disk }) => disk?.snapshotBytes),
  single('log_bytes', 'The size of the log since the last snapshot.', ({ disk }) => disk?.logBytes),
];
