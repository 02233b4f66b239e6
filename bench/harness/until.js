import { setTimeout as sleep } from 'node:timers/promises';

export const PATIENCE_MS = 300_000;

/** Resolves to the first truthy result of `check`. */
export async function until(what, check, everyMs = 5) {
  const deadline = performance.now() + PATIENCE_MS;
  for (;;) {
    const result = await check();
    if (result) return result;
    if (performance.now() > deadline) throw new Error(`Gave up waiting for ${what}.`);
    await sleep(everyMs);
  }
}
