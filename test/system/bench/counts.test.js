import { expect, test } from 'vitest';
import { costOf, OPERATIONS } from '../../../bench/members/counts.js';
import { recordingLogger, SECRET } from '../../support/nodes.js';

/** With no heartbeat in the meantime, the traffic does not depend on how long the work takes. */
const options = { secret: SECRET, logger: recordingLogger(), heartbeatMs: 200_000, downAfterMs: 900_000 };

test.each(Object.keys(OPERATIONS).filter((name) => OPERATIONS[name].sends))(
  'ten times as many %s send less than fifteen times the bytes',
  async (operation) => {
    const small = await costOf({ operation, count: 24, options });
    const large = await costOf({ operation, count: 240, options });
    expect(large.bytes).toBeLessThan(15 * small.bytes);
  },
);
