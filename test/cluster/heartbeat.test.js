import { expect, test } from 'vitest';
import { Heartbeat } from '../../dist/cluster/heartbeat.js';

/** A link that has measured 1 ms. `pass` moves its time on, and `answer` has every ping so far answered. */
function measuredLink() {
  let [now, owed] = [0, 0];
  const heartbeat = new Heartbeat({ monotonic: () => now }, () => owed++);
  const pass = (ms) => {
    now += ms;
  };
  const answer = () => {
    const count = owed;
    owed = 0;
    for (let left = count; left > 0; left--) heartbeat.answered();
  };
  heartbeat.ask();
  pass(1);
  answer();
  return { heartbeat, pass, answer };
}

test('the pings that waited through a stall are no round trips', () => {
  const { heartbeat, pass, answer } = measuredLink();
  for (let beat = 0; beat < 3; beat++) {
    heartbeat.ask();
    pass(1000);
  }
  answer();
  expect(heartbeat.roundTripMs).toBe(1);
  pass(2);
  answer();
  expect(heartbeat.roundTripMs).toBe(2);
});

test('a link that has become slow is measured as that, one round trip later', () => {
  const { heartbeat, pass, answer } = measuredLink();
  heartbeat.ask();
  for (const tookMs of [400, 410]) {
    pass(tookMs);
    answer();
  }
  expect(heartbeat.roundTripMs).toBe(400);
});
