import { DEFAULT_SETTINGS } from '../../dist/base/settings.js';
import { FAULTS } from './faults.js';

const CLOCK_FAULTS = { skew: 'skewed', jump: 'skewed', wrongClock: 'one wrong' };

/** What one seed does. Each leaves out about half of the faults, so that the rest meet more often. */
export function makePlan(random) {
  const capped = random.chance(0.15);
  const clocks = random.pick(['right', 'right', 'skewed', 'skewed', 'one wrong', 'one wrong', 'one wrong', 'future']);
  const faults = Object.keys(FAULTS).filter((name) => !CLOCK_FAULTS[name] && random.chance(0.5));
  for (const [name, kind] of Object.entries(CLOCK_FAULTS)) if (kind === clocks) faults.push(name, name);
  return {
    nodes: random.pick([2, 2, 2, 3, 3, 3, 3, 3, 3, 4, 4, 4, 5, 5, 6, 7]),
    steps: random.pick([30, 60, 100]),
    keys: random.pick([1, 2, 4, 6, 10]),
    tables: random.pick([
      ['rows'],
      ['rows'],
      ['cache'],
      ['counters'],
      ['sessions'],
      ['rows', 'cache', 'counters', 'sessions'],
    ]),
    faults,
    /** With 'future', the clocks are right and the stamps are years ahead. */
    clocks,
    jitterMs: random.pick([1, 10, 100]),
    expires: random.chance(0.6),
    clears: random.chance(0.4),
    restores: random.chance(0.3),
    /** Sessions change their users, and have their lifetimes cut. */
    logins: random.chance(0.5),
    cuts: random.chance(0.5),
    /** Values that fill a batch, a chunk or a window. */
    bulky: random.chance(0.1),
    cacheRows: random.pick([2, 100]),
    capped,
    settings: {
      ...DEFAULT_SETTINGS,
      downAfterMs: 3000,
      joinTimeoutMs: 2000,
      ...random.pick([{ awaitMembersMs: 2000, awaitPeersMs: 2000 }, { awaitMembersMs: 8000 }]),
      absenceMs: random.pick([0, DEFAULT_SETTINGS.absenceMs]),
      tombstoneMs: random.pick([1, 200, 2000, 600_000, 600_000]),
      maxTombstones: capped ? 1 : DEFAULT_SETTINGS.maxTombstones,
      auditMs: random.pick([2000, 4000]),
      sweepMs: random.pick([100, 400]),
      stepEntries: random.pick([1, 1024]),
      bucketRows: random.pick([1, 128]),
      slowPeerBytes: random.pick([0, DEFAULT_SETTINGS.slowPeerBytes]),
      windowBytes: random.pick([400, DEFAULT_SETTINGS.windowBytes]),
      compactAfterBytes: random.pick([200, 2000, DEFAULT_SETTINGS.compactAfterBytes]),
    },
  };
}
