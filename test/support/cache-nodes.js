import { expect, onTestFinished, vi } from 'vitest';
import { eventually } from './nodes.js';

/** Stops the wall clock until the test ends, and returns what moves it on. Timers run as usual. */
export function stopClock() {
  let now = Date.now();
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => now);
  onTestFinished(() => spy.mockRestore());
  return (ms) => {
    now += ms;
  };
}

/** Once each of these nodes holds what the others do. */
export async function settled(...nodes) {
  await Promise.all(nodes.map((node) => node.flush({ timeoutMs: 30_000 })));
  await Promise.all(nodes.map((node) => node.catchUp({ timeoutMs: 30_000 })));
}

/** Cuts `node` off from the rest of a network, and waits until both sides know it. */
export function isolate({ nodes, cut }, node) {
  cut(node);
  const linkedToIt = (other) => other !== node && (node.isOnline(other.id) || other.isOnline(node.id));
  return eventually(() => expect(nodes.some(linkedToIt)).toBe(false));
}

/** A loader that waits to be told. `calls` has a `{ key, signal, resolve, reject }` for each time that it ran. */
export function heldLoader() {
  const calls = [];
  const load = (key, { signal }) => new Promise((resolve, reject) => calls.push({ key, signal, resolve, reject }));
  const called = async (times) => {
    await eventually(() => expect(calls).toHaveLength(times));
    return calls[times - 1];
  };
  return { load, calls, called };
}

/** Once the requests that these nodes have made so far have reached each other. */
export async function requestsArrived(...nodes) {
  await new Promise(setImmediate);
  const stops = nodes.map((node) => node.channels.handle('arrived', () => true));
  const options = { timeoutMs: 30_000 };
  await Promise.all(nodes.flatMap((from) => nodes.map((to) => from.channels.request(to.name, 'arrived', 0, options))));
  for (const stop of stops) stop();
}

export function statsOf(node, table) {
  return node.stats().tables.find(({ name }) => name === table);
}
