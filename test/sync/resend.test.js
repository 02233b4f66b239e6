import { expect, test } from 'vitest';
import { DEFAULT_SETTINGS } from '../../dist/base/settings.js';
import { headOf } from '../../dist/codec/entry.js';
import { ValueEncoder } from '../../dist/codec/value-encoder.js';
import { Replica } from '../../dist/replica/replica.js';
import { Peer } from '../../dist/sync/peer.js';
import { Pull } from '../../dist/sync/pull.js';
import { Serving } from '../../dist/sync/serving.js';
import { DESCRIPTORS } from '../../dist/tables/descriptors.js';
import { EPOCH, Scheduler } from '../simulator/scheduler.js';

const HOUR = 3_600_000;
const HEAD = headOf('rows');

test('a row that a wrong clock swept, and a reconcile then dropped, is not sent back for ever', () => {
  const scheduler = new Scheduler();
  const defer = (run) => scheduler.after(0, run);
  let lastId = 0;
  const [a, b, c] = Array.from({ length: 3 }, () => {
    const runtime = {
      aheadMs: 0,
      now: () => EPOCH + scheduler.now + runtime.aheadMs,
      monotonic: () => scheduler.now,
      randomId: () => ++lastId,
      after: (delayMs, run) => scheduler.after(delayMs, run) ?? (() => {}),
      defer,
    };
    return new Replica(runtime, { ...DEFAULT_SETTINGS, tombstoneMs: 1000 }, DESCRIPTORS, false);
  });
  function audit(replica, other) {
    const linkTo = (receive) => ({
      origin: other.origin,
      isOld: true,
      backlog: () => 0,
      send: (_, { records, ...rest }) => {
        const message = { ...rest, records: records && Buffer.from(records) };
        defer(() => receive(message));
      },
      fail: expect.unreachable,
    });
    const serving = new Serving(
      other,
      linkTo(({ kind, records, result }) => (kind === 'chunk' ? pull.chunk(records) : pull.end(result))),
    );
    const pull = new Pull(replica, new Peer(linkTo((request) => serving.answer(request))), true, () => {});
    pull.start();
    scheduler.advance(1);
  }
  const held = () => a.store(HEAD).get('k');

  b.write(b.store(HEAD), 'k', new ValueEncoder().encode('old', 'rows'), b.runtime.now() + HOUR);
  for (const replica of [a, c]) audit(replica, b);
  c.write(c.store(HEAD), 'k', undefined, 0);
  // With its clock ahead, a sweeps the row, and soon lets go of the tombstone too.
  a.runtime.aheadMs = 2 * HOUR;
  scheduler.advance(1000);
  audit(a, c);
  scheduler.advance(2000);
  a.runtime.aheadMs = 0;
  expect(a.store(HEAD).entriesOf('k')).toEqual([]);

  audit(a, b);
  expect(held()).toBe('old');
  audit(a, c);
  audit(a, b);
  expect(held()).toBeUndefined();
});
