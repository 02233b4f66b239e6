import { expect, test } from 'vitest';
import { eventually, startCluster } from '../support/nodes.js';
import { dialRaw, HELLO, joinRaw, rawEndpoint } from './raw-peer.js';

const MOST = Number.MAX_SAFE_INTEGER;
const JUNK = Buffer.of(0x83, 0xff, 0xff);
const INTRO = { kind: 'intro', run: 1, machine: 'raw', process: 'raw', past: 0, history: Buffer.alloc(0) };
const time = (fields) => ({ kind: 'time', time: 0, wall: 0, ageMs: 0, trust: 0, disk: 0, stamp: 0, ...fields });

const ODD = [
  ...[MOST, -MOST, 0.5, Number.NaN, Infinity].map((at) =>
    time({ time: at, wall: at, ageMs: at, trust: MOST, disk: MOST }),
  ),
  { ...INTRO, history: JUNK, past: MOST },
  { ...INTRO, machine: 'm'.repeat(10_000) },
  { kind: 'keyed', table: 't'.repeat(10_000), key: '1' },
  { kind: 'keyed', table: '', key: '{' },
  { kind: 'cleared', seen: JUNK },
];

test('no odd intro, time, key or clear of a peer harms a node, in the handshake or after it', async () => {
  const [a, b] = await startCluster(2);
  const endpoint = rawEndpoint();
  a.table('t').set('k', 1, { ttlMs: 600_000 });
  let origin = 0;
  for (const message of ODD) {
    for (const before of [[], [INTRO], undefined]) {
      const hello = { highest: 2, origin: ++origin, name: `raw ${origin}` };
      const end = await (before ? dialRaw(a, endpoint) : joinRaw(a, hello, endpoint));
      if (before) for (const one of [{ ...HELLO, ...hello }, ...before]) end.send(one);
      end.send(message);
      end.send(Buffer.of(0, 0xff));
      await eventually(() => expect(end.isClosed).toBe(true));
    }
  }
  a.table('t').set('later', 2, { ttlMs: 600_000 });
  await a.flush();
  for (const node of [a, b]) {
    expect(Object.fromEntries(node.table('t'))).toEqual({ k: 1, later: 2 });
    expect(node.table('t').expiresAt('later')).toBeLessThan(Date.now() + 601_000);
    expect(node.health().problems.filter((problem) => problem.startsWith('skew'))).toEqual([]);
  }
});
