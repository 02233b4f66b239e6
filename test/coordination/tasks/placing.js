import { setTimeout as delay } from 'node:timers/promises';
import { Tasks } from 'tablemesh/tasks';
import { expect } from 'vitest';
import { eventually } from '../../support/nodes.js';

export const fencingToken = expect.any(Number);
export const slowly = { windUp: () => delay(30) };
export const shares = (work) =>
  [...new Set(work.nodes())].map((name) => work.nodes().filter((at) => at === name).length);

/** Declares the singleton on the first node and, once it runs there, on the others. */
export async function startSingleton(nodes, work) {
  const all = nodes.map((node) => new Tasks(node));
  const stops = [all[0].singleton('billing', work.on(nodes[0]))];
  await eventually(() => expect(work.nodes()).toEqual(['a']));
  for (let at = 1; at < nodes.length; at++) stops.push(all[at].singleton('billing', work.on(nodes[at])));
  await pulses(all[0], 2 * nodes.length);
  await eventually(() =>
    expect(nodes.map((node) => node.health().consensus?.voters.length)).toEqual(nodes.map(() => nodes.length)),
  );
  return { all, stops };
}

/** Waits for that many rows from other nodes, each of which made this one decide anew. */
export function pulses(tasks, count) {
  let left = count;
  return new Promise((resolve) => tasks.table.watch(({ local }) => !local && --left === 0 && resolve()));
}
