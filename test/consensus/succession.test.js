import { expect, test } from 'vitest';
import { Succession } from '../../dist/consensus/succession.js';

const EARLIER = { id: 1, generation: 1, roots: [1] };
const LATER = { id: 2, generation: 2, roots: [2] };

/** The groups that a newcomer enters, while each of these has a leader that it has yet to hear from itself. */
function groupsEntered(first, ...led) {
  const entered = [];
  const state = { group: first, origin: first.id, promises: [], raft: { leader: 0 }, covers: () => true };
  const statuses = new Map(led.map((group) => [{}, { group, leader: group.id, snapshot: { stamp: 1 } }]));
  const host = { runtime: { monotonic: () => 0, randomId: () => 1 }, settings: { downAfterMs: 1000 } };
  const succession = new Succession({ host, state, peers: { statuses } }, { isNewcomer: true }, undefined, undefined, {
    enter(group) {
      Object.assign(state, { group, origin: group.id });
      entered.push(group);
    },
  });
  for (let turn = 0; turn < 4; turn++) succession.join();
  return entered;
}

test('a newcomer between two groups with a leader each enters the later, and stays', () => {
  expect(groupsEntered(EARLIER, EARLIER, LATER)).toEqual([LATER]);
  expect(groupsEntered(LATER, EARLIER, LATER)).toEqual([]);
});

test('a newcomer whose group has no leader enters an earlier one that has', () => {
  expect(groupsEntered(LATER, EARLIER)).toEqual([EARLIER]);
});
