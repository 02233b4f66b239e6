import { onTestFinished } from 'vitest';
import { openGate } from '../support/network.js';

/** A gate that is closed when the test ends. With no target it is an address at which nothing answers. */
export async function gateTo(target) {
  const gate = Object.assign(await openGate(), { target });
  onTestFinished(gate.close);
  return gate;
}
