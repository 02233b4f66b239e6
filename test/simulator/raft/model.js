// node test/simulator/raft/model.js [STEPS] [RULE]: searches every order of that many events among four nodes for one in which the
// shipped rules of recovery allow two authorities, or lose an answer that a member or its folder still holds.
import { pathToFileURL } from 'node:url';
import { isIndispensable, judge } from '../../../dist/consensus/recovery.js';

// Raft itself is taken as given: any quorum may commit, and only the nodes that take part learn of it. Any nodes may
// be linked at any step, the end of every run can be proved, and a lease may run out early, or never.

const SLOTS = [0, 1, 2, 3];
const SETS = Array.from({ length: 15 }, (_, bits) => SLOTS.filter((slot) => ((bits + 1) >> slot) & 1));
const [NONE, LEARNER, VOTER] = [0, 1, 2];

/** A view is `[generation, index, role and run of each slot]`. */
const roleIn = (view, slot) => view[2 + 2 * slot];
const runIn = (view, slot) => view[3 + 2 * slot];
const isMajority = (view, set) =>
  2 * set.filter((slot) => roleIn(view, slot) === VOTER).length >
  SLOTS.filter((slot) => roleIn(view, slot) === VOTER).length;

class Model {
  constructor(folders, rules) {
    Object.assign(this, { folders, rules });
  }

  #configurations = new Map();

  configurationOf(view) {
    const name = view.slice(2).join('');
    if (!this.#configurations.has(name)) this.#configurations.set(name, this.#describe(view));
    return this.#configurations.get(name);
  }

  #describe(view) {
    const members = SLOTS.filter((slot) => roleIn(view, slot) !== NONE).map((slot) => ({
      id: slot + 1,
      run: runIn(view, slot),
      name: `${slot}`,
      hasFolder: this.rules.knowsFolders && this.folders[slot],
      isVoter: roleIn(view, slot) === VOTER,
    }));
    return { roots: [1], members: members.filter(({ isVoter }) => isVoter || this.rules.countsLearners) };
  }

  hasEnded =
    (state) =>
    ({ id, run }) =>
      !state.nodes[id - 1].alive || state.nodes[id - 1].run !== run;

  /** Every node looks again at whether it is indispensable. */
  settled(state) {
    const nodes = state.nodes.map((node, slot) => {
      const mayStay = node.alive && (node.leased || node.stays);
      return {
        ...node,
        stays: mayStay && isIndispensable(slot + 1, [this.configurationOf(node.view)], this.hasEnded(state)),
      };
    });
    return { ...state, nodes };
  }

  *steps(state) {
    const change = (slot, fields) => ({ ...state, nodes: state.nodes.with(slot, { ...state.nodes[slot], ...fields }) });
    for (const [slot, node] of state.nodes.entries()) {
      const gone = {
        alive: false,
        known: false,
        leased: false,
        stays: false,
        ...(!this.folders[slot] && { view: null, holds: false }),
      };
      if (node.alive && node.view) yield [`${slot} ends`, change(slot, gone)];
      // A lease is given only to a node that has every answer, so those of the nodes that lack the last one end first.
      const isNext = !node.holds || state.nodes.every(({ leased, holds }) => holds || !leased);
      if (node.leased && isNext) yield [`the lease of ${slot} runs out`, change(slot, { leased: false })];
      if (!node.alive && this.folders[slot] && node.run === 0)
        yield [`${slot} restarts`, change(slot, { alive: true, run: 1 })];
    }
    for (const set of SETS.filter((some) => some.every((slot) => state.nodes[slot].alive))) {
      const views = set.flatMap((slot) => (state.nodes[slot].view ? [state.nodes[slot].view] : []));
      const [view] = views.sort((one, other) => other[0] - one[0] || other[1] - one[1]);
      if (!view) continue;
      const inGroup = set.filter((slot) => state.nodes[slot].view?.[0] === view[0]);
      if (isMajority(view, inGroup)) yield* this.commits(state, set, inGroup, view);
      else yield* this.recoveries(state, set, view);
    }
  }

  *commits(state, set, inGroup, view) {
    const { nodes } = state;
    const commit = (next, isAnswer) => {
      const isKnown = SLOTS.every(
        (other) => roleIn(next, other) === NONE || set.includes(other) || !nodes[other].leased,
      );
      const after = nodes.map((node, slot) => {
        if (!set.includes(slot))
          return { ...node, holds: node.holds && !isAnswer, known: node.known && roleIn(next, slot) !== NONE };
        const isMember = roleIn(next, slot) !== NONE && runIn(next, slot) === node.run;
        const isSame = node.view?.[0] === next[0];
        const wasKnown = isSame && node.known && roleIn(view, slot) !== NONE;
        const leased = isMember && (wasKnown || isKnown || !this.rules.waitsToAdd);
        // A node that the others have yet to hear of may hold anything.
        const holds = (leased || roleIn(next, slot) === VOTER) && (isAnswer || set.some((other) => nodes[other].holds));
        return {
          ...node,
          view: next,
          holds,
          known: leased,
          leased: leased || (isSame && node.leased),
          stays: isSame && node.stays,
        };
      });
      const broken = view[0] < state.generation ? 'a group that has a successor commits' : undefined;
      return { ...state, nodes: after, broken };
    };
    yield [`${set} answer a call`, commit(view, true)];
    for (const slot of SLOTS) {
      const { alive, leased, run } = nodes[slot];
      const [role, isHere] = [roleIn(view, slot), set.includes(slot)];
      const roles = [];
      if (isHere && (role === NONE || runIn(view, slot) !== run)) roles.push(role || LEARNER);
      else if (role === LEARNER && isHere && leased) roles.push(VOTER);
      else if (role === LEARNER && !isHere && !(alive && leased)) roles.push(NONE);
      if (role === VOTER) roles.push(LEARNER);
      for (const next of roles) {
        const changed = view
          .with(1, view[1] + 1)
          .with(2 + 2 * slot, next)
          .with(3 + 2 * slot, isHere && next !== LEARNER + VOTER - role ? run : runIn(view, slot));
        if (isMajority(changed, inGroup))
          yield [`${set} make ${slot} ${['no member', 'a learner', 'a voter'][next]}`, commit(changed, false)];
      }
    }
  }

  *recoveries(state, set, view) {
    const nodes = set.map((slot) => {
      const { view: own, run, leased, stays } = state.nodes[slot];
      const survivor = {
        configurations: own ? [this.configurationOf(own)] : [],
        lastTerm: 1,
        lastIndex: own?.[1] ?? 0,
        holdsSnapshot: Boolean(own),
        isInSync: leased || stays || !this.rules.needsSync,
        isNewcomer: !own,
        promises: [],
        retired: [],
      };
      return {
        self: { id: slot + 1, run },
        group: own ? { id: 1, generation: own[0], roots: [1] } : undefined,
        survivor,
      };
    });
    if (judge({ nodes, hasEnded: this.hasEnded(state), seesAll: false }).kind !== 'found') return;
    const holds = set.some((slot) => state.nodes[slot].holds);
    const isLost = !holds && state.nodes.some((node) => node.holds);
    const broken =
      view[0] < state.generation ? 'a group gets two successors' : isLost ? 'an answer is lost' : undefined;
    if (state.generation > 2 && !broken) return;
    const next = [
      state.generation + 1,
      1,
      ...SLOTS.flatMap((slot) => (set.includes(slot) ? [VOTER, state.nodes[slot].run] : [NONE, 0])),
    ];
    const after = state.nodes.map((node, slot) =>
      set.includes(slot) ? { ...node, view: next, holds, known: true, leased: true, stays: false } : node,
    );
    yield [`${set} recover`, { ...state, nodes: after, generation: next[0], broken }];
  }
}

/** Which slots have a folder, and the roles that they begin with. */
const STARTS = [
  [false, false, false, false],
  [true, false, false, false],
  [true, true, false, false],
  [true, true, true, true],
].flatMap((folders) =>
  [
    [VOTER, VOTER, NONE, NONE],
    [VOTER, VOTER, VOTER, NONE],
    [VOTER, LEARNER, LEARNER, NONE],
  ].map((roles) => ({ folders, roles })),
);

/** Gives the number of states, and the shortest counterexample of the first start that has one. */
export function search(mostSteps, without = '') {
  const rules = Object.fromEntries(
    ['needsSync', 'knowsFolders', 'countsLearners', 'waitsToAdd'].map((rule) => [rule, rule !== without]),
  );
  let states = 0;
  for (const { folders, roles } of STARTS) {
    const model = new Model(folders, rules);
    const view = [1, 1, ...roles.flatMap((role) => [role, 0])];
    const nodes = roles.map((role) => ({
      alive: true,
      run: 0,
      view: role ? view : null,
      known: role > 0,
      leased: role > 0,
      stays: false,
      holds: role > 0,
    }));
    const queue = [{ state: model.settled({ nodes, generation: 1 }), steps: 0 }];
    const seen = new Set();
    for (const from of queue) {
      for (const [step, next] of model.steps(from.state)) {
        if (from.steps + 1 === mostSteps && !next.broken) continue;
        const at = { state: model.settled(next), step, from, steps: from.steps + 1 };
        if (next.broken) {
          const path = [];
          for (let one = at; one.step; one = one.from) path.unshift(one.step);
          return { states, counterexample: `${next.broken}: folders ${folders}, roles ${roles}; ${path.join('; ')}` };
        }
        const key = `${next.generation}${at.state.nodes.map(({ alive, run, view, known, leased, stays, holds }) => `${+known}${+alive}${run}${+leased}${+stays}${+holds}${view?.join('')}`)}`;
        if (!seen.has(key)) queue.push(at);
        seen.add(key);
      }
    }
    states += seen.size;
  }
  return { states, counterexample: undefined };
}

if (import.meta.url === pathToFileURL(process.argv[1]).href) {
  const { states, counterexample } = search(Number(process.argv[2] ?? 6), process.argv[3]);
  console.log(counterexample ?? `No counterexample in ${states} states.`);
  process.exitCode = counterexample ? 1 : 0;
}
