import { expect, test } from 'vitest';
import { nextChange, withVote } from '../../dist/consensus/membership.js';

const WELL = { isWell: true, isGoing: false, hasLapsed: false, isEligible: true };

/** Capitals are keepers. Gives the voters after each change, as the nodes of `leaving` say in turn that they stop. */
function changesOf(voters, learners, leaving) {
  const members = [...voters, ...learners].map((name, at) => ({
    id: at + 1,
    name,
    isKeeper: name < 'a',
    isCoordinated: false,
    expectedNodes: 0,
    isVoter: voters.includes(name),
  }));
  let configuration = { roots: [], members };
  const steps = [];
  for (let said = 1; said <= leaving.length; said++) {
    const conditionOf = ({ name }) => ({ ...WELL, isGoing: leaving.slice(0, said).includes(name) });
    for (let next = nextChange(configuration, conditionOf); next; next = nextChange(configuration, conditionOf)) {
      configuration = withVote(configuration, next);
      steps.push(configuration.members.flatMap(({ name, isVoter }) => (isVoter ? name : [])).join(''));
    }
  }
  return steps;
}

const ordersOf = (names) =>
  names.length < 2 ? [names] : [...names].flatMap((one) => ordersOf(names.replace(one, '')).map((rest) => one + rest));

test('the voter that makes two keepers odd loses its vote before a keeper does, or another takes its place', () => {
  expect(changesOf('ABx', 'y', 'B')).toEqual(['AB', 'A']);
  expect(changesOf('ABx', 'y', 'x')).toEqual(['AB', 'ABy']);
});

test.each([
  ['A', 'xy'],
  ['ABx', 'y'],
  ['ABC', 'xy'],
  ['ABCDx', 'y'],
])('the folders of %s are a majority at every step, in whichever order all nodes stop', (voters, learners) => {
  const steps = new Set(ordersOf(voters + learners).flatMap((order) => changesOf(voters, learners, order)));
  expect([...steps].filter((step) => 2 * step.replace(/[a-z]/g, '').length <= step.length)).toEqual([]);
});
