import { Atomic } from 'tablemesh/atomic';
import { Tasks } from 'tablemesh/tasks';
import { expect } from 'vitest';
import { eventually } from '../../support/nodes.js';

export const coded = (code, text = '') =>
  expect.objectContaining({ name: 'TablemeshError', code, message: expect.stringContaining(text) });

/** Each node with its `atomic` and its table `rows`. The first is the leader, and all but `learners` vote. */
export async function withAtomics(nodes, optionsOf, learners = []) {
  const members = [];
  for (const node of nodes) {
    const member = { node, atomic: new Atomic(node, optionsOf?.(node)), rows: node.table('rows') };
    await member.atomic.get(member.rows, 'nothing', { timeoutMs: 30_000 });
    members.push(member);
  }
  const tasks = new Tasks(nodes[0]);
  await eventually(() => expect(tasks.lookup('tablemesh:arbiter')).toMatchObject([{ node: nodes[0].name }]));
  await eventually(() => {
    for (const node of nodes) expect(node.health().consensus.learners).toEqual(learners);
  });
  return members;
}

/** Resolves once it holds the lock, to its context, `release`, and the call as `done`. */
export function hold({ atomic }, name, options) {
  return new Promise((resolve, reject) => {
    const done = atomic.lock(
      name,
      (context) =>
        new Promise((release) => {
          context.signal.addEventListener('abort', () => release('aborted'));
          resolve({ ...context, release, done });
        }),
      options,
    );
    done.catch(reject);
  });
}
