import { expect, test } from 'vitest';
import { judge } from '../../dist/consensus/recovery.js';

const GROUP = { id: 1, generation: 1, roots: [1] };
const idOf = (name) => name.toLowerCase().charCodeAt(0);
/** A capital has a folder. */
const profileOf = (name) => ({ id: idOf(name), run: idOf(name), name, hasFolder: name < 'a', expectedNodes: 0 });
const configurationOf = (voters, learners = '') => ({
  members: [...voters, ...learners].map((name) => ({ ...profileOf(name), isVoter: voters.includes(name) })),
});

function verdictOf(situation) {
  const { here, voters, learners, ended = '', restarted = '', seesAll = false, peers, ...rest } = situation;
  const { expectedNodes = 0, ...known } = rest;
  const survivor = {
    ...{
      configurations: voters ? [configurationOf(voters, learners)] : [],
      lastTerm: 1,
      lastIndex: 1,
      holdsSnapshot: true,
    },
    ...{ isInSync: true, isNewcomer: false, isSettled: true, returns: false, promises: [], retired: [], absent: [] },
    ...known,
  };
  const nodes = [...here].map((name) => ({
    self: { ...profileOf(name), expectedNodes, ...(restarted.includes(name) && { run: 1 }) },
    group: voters && GROUP,
    isReady: true,
    survivor,
  }));
  const { kind, missing } = judge({
    nodes,
    hasEnded: ({ name }) => ended.includes(name),
    seesAll,
    peers: { reached: 1, unreached: [], ...peers },
  });
  return [kind, ...(missing ?? [])].join(' ');
}

const promised = (voters) => [{ group: { ...GROUP, generation: 2 }, configuration: configurationOf(voters) }];

test.each([
  ['a majority is here', { here: 'ab', voters: 'abc' }, 'elect'],
  ['the others may live', { here: 'a', voters: 'abc', ended: 'b' }, 'voters b c'],
  ['the others have ended', { here: 'a', voters: 'abc', ended: 'bc' }, 'found'],
  ['a learner may live', { here: 'a', voters: 'ab', learners: 'c', ended: 'b' }, 'voters b c'],
  ['it stood still meanwhile', { here: 'a', voters: 'abc', ended: 'bc', isInSync: false }, 'voters b c'],
  ['it did, but sees every node', { here: 'a', voters: 'abc', ended: 'bc', isInSync: false, seesAll: true }, 'found'],
  ['half did, which the others needed', { here: 'ab', voters: 'abcd', ended: 'cd', isInSync: false }, 'found'],
  ['so with folders', { here: 'AB', voters: 'ABCD', ended: 'CD', isInSync: false }, 'found'],
  ['one of the others may live', { here: 'ab', voters: 'abcd', ended: 'c', isInSync: false }, 'voters c d'],
  ['only newcomers are left', { here: 'x', voters: 'ab', ended: 'ab', isInSync: false, isNewcomer: true }, 'found'],
  ['an ended folder may hold later answers', { here: 'c', voters: 'Abc', ended: 'Ab' }, 'voters A b'],
  ['an ended folder cannot', { here: 'A', voters: 'AB', ended: 'B' }, 'found'],
  [
    'an ended folder may have gone on alone',
    { here: 'A', voters: 'AB', ended: 'B', restarted: 'A', isInSync: false, seesAll: true },
    'voters B',
  ],
  ['it has absorbed a folder', { here: 'A', voters: 'ABC', isInSync: false, retired: [idOf('B')] }, 'found'],
  [
    'a ballot that it promised may have succeeded',
    { here: 'ab', voters: 'abc', promises: promised('axy') },
    'voters c x y',
  ],
  ['too few are here to found one', { here: 'a', expectedNodes: 3 }, 'absent'],
  ['enough are', { here: 'ab', expectedNodes: 3, peers: { unreached: ['x'] } }, 'found'],
  ['as many of their peers may run', { here: 'ab', expectedNodes: 3, peers: { unreached: ['x', 'y'] } }, 'absent x y'],
  ['half of the nodes that it knew are gone', { here: 'a', absent: [profileOf('b')] }, 'absent b'],
  ['those have ended', { here: 'a', absent: [profileOf('b')], ended: 'b' }, 'found'],
  ['it has half of its peers', { here: 'b', peers: { unreached: ['a:1'], hasLowest: false } }, 'absent a:1'],
  ['it has the half with the lowest address', { here: 'a', peers: { unreached: ['b:1'], hasLowest: true } }, 'found'],
  ['a running cluster may yet dial it', { here: 'a', returns: true, isSettled: false }, 'settle'],
  ['a node of 0.2.0 may run', { here: 'ab', absent: [{ ...profileOf('c'), isOld: true }] }, 'old c'],
])('nodes with no leader, where %s', (_, situation, verdict) => {
  expect(verdictOf(situation)).toBe(verdict);
});
