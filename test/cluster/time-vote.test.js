import { expect, test } from 'vitest';
import { DISK, TRUST, vote } from '../../dist/cluster/time-vote.js';

const RIGHT = Date.UTC(2030, 0);
const [AHEAD, BEHIND] = [RIGHT + 3_600_000, RIGHT - 3_600_000];
let lastRun = 0;

/** A node that began at `since` on that machine, and keeps the time of its own clock unless told otherwise. */
function on(machine, wall, fields) {
  const status = { trust: TRUST.none, disk: DISK.none, jumped: false, vouched: false, established: true };
  return { machine, process: '', run: ++lastRun, wall, time: wall, since: 0, errorMs: 0, ...status, ...fields };
}

const many = (count, ...node) => Array.from({ length: count }, () => on(...node));
const OLDER = { since: -60_000 };
const OVERRULED = { time: RIGHT, vouched: true };

test.each([
  ['two machines outvote the many workers of a third', [...many(8, 'c', AHEAD, OLDER), on('a', RIGHT), on('b', RIGHT)]],
  [
    'many workers do not outvote one other machine',
    [...many(8, 'c', AHEAD, { trust: TRUST.node }), on('a', RIGHT, OLDER)],
  ],
  ['overruled workers stay so while they are cut off', many(4, 'c', AHEAD, OVERRULED)],
  ['a new worker follows its overruled sibling', [on('c', AHEAD), on('c', AHEAD, { ...OVERRULED, ...OLDER })]],
  ['the workers of the only machine follow its clock', many(3, 'a', RIGHT, { time: BEHIND, trust: TRUST.node })],
  ['a date that cannot be loses to any other', [...many(2, 'c', 0, OLDER), on('d', 0), on('a', RIGHT)]],
  ['a time that was agreed on beats an older one', [on('c', AHEAD, OLDER), on('a', RIGHT, { trust: TRUST.machine })]],
  ['a jump counts against a clock', [on('c', AHEAD, { ...OLDER, jumped: true }), on('a', RIGHT)]],
  ['a disk is not moved forward', [on('c', AHEAD, { ...OLDER, disk: DISK.fits }), on('a', RIGHT, { disk: DISK.fits })]],
  [
    'a clock that is behind its disk loses',
    [on('c', BEHIND, { ...OLDER, disk: DISK.contradicts }), on('a', RIGHT, { disk: DISK.fits })],
  ],
  ['otherwise the longer-running wins', [on('c', BEHIND), on('a', RIGHT, OLDER)]],
])('%s, as each of them sees it', (_, nodes) => {
  for (const own of nodes) expect(vote([own, ...nodes.filter((other) => other !== own)], 0).time).toBe(RIGHT);
});
