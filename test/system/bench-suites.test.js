import { expect, test } from 'vitest';
import { SUITES } from '../../bench/suites/index.js';
import { expectSuite, SLOW } from '../bench/bench-process.js';

// The peers that need more than Node are in bench.test.js.
const EXPECTED = {
  local: {
    tablemesh: 'set get firstGet secondGet',
    map: 'set get firstGet secondGet',
    'lru-cache': 'set get secondGet',
    yjs: 'set get secondGet',
  },
  replication: { tablemesh: 'writes singles', yjs: 'writes singles' },
  acked: { tablemesh: 'acked', 'tablemesh-tls': 'acked', ws: 'acked', yjs: 'acked' },
  bulk: {
    tablemesh: 'join dump restore start memory memoryRead joinPause joinerPause dumpPause',
    yjs: 'join memory joinPause joinerPause',
    map: 'memory',
  },
  'catch-up': { tablemesh: 'bytes share' },
  pauses: { tablemesh: 'audit compaction expiry clear' },
  sessions: { tablemesh: 'read write readCpu writeCpu' },
  keyv: { tablemesh: 'read write', map: 'read write' },
  client: {
    tablemesh: 'get set getRate setRate connect',
    'tablemesh-tls': 'get set getRate setRate connect',
    'empty-member': 'connect',
  },
  commands: { tablemesh: 'dump restore diff export import scan memory diffMemory pause' },
  atomic: { tablemesh: 'rate single idleCpu idleBytes' },
  transactions: { tablemesh: 'spread hot' },
  durable: { tablemesh: 'rate single' },
  failover: { tablemesh: 'joined closed killed' },
  'rate-limit': { tablemesh: 'hit rate request', release: 'hit rate request', redis: 'hit rate request' },
  'socket.io': { tablemesh: 'rate latency' },
  varied: {
    tablemesh: 'set get firstGet secondGet writes join dump restore',
    release: 'set get firstGet secondGet writes join dump restore',
  },
  growth: { tablemesh: 'set get join memory' },
  match: { tablemesh: 'match' },
  ordered: { tablemesh: 'top rank update', redis: 'top rank update' },
  counts: { tablemesh: 'time traffic each' },
  values: { tablemesh: 'throughput acked' },
  nodes: { tablemesh: 'writes acked idleCpu idleBytes' },
  channels: { tablemesh: 'p50 p99 stream' },
  metrics: { tablemesh: 'set get', 'tablemesh-prometheus': 'set get' },
  memory: { tablemesh: 'frozen sourcePeak joinerPeak passed passedGrowth' },
  churn: { tablemesh: 'early late growth' },
  'give-back': { tablemesh: 'empty full after kept' },
  'one-key': { tablemesh: 'passing flipping' },
};

test('no suite is left out here', () => {
  expect(Object.keys(EXPECTED)).toEqual(Object.keys(SUITES));
});

test.each(Object.entries(EXPECTED))('%s yields each of its measures at a tiny size', SLOW, expectSuite);
