import { isDeepStrictEqual } from 'node:util';

/** Compares what the nodes hold with what they should. The first difference throws. */
export class Checks {
  passed = 0;
  #say;

  constructor(say) {
    this.#say = say;
  }

  /** Runs `step`, and prints `claim` if it did not throw. */
  async that(claim, step) {
    try {
      await step();
    } catch (cause) {
      throw new Error(`FAILED: ${claim}. ${cause.message}`, { cause });
    }
    this.passed++;
    this.#say(`ok  ${claim}`);
  }
}

export function expectSame(actual, expected, complaint) {
  if (!isDeepStrictEqual(actual, expected)) throw new Error(complaint);
}

/** `entries` are `[key, row]` pairs, and `expected` is a Map. `where` names the place that they came from. */
export function expectEntries(entries, expected, where) {
  const actual = new Map(entries);
  let missing = 0;
  let different = 0;
  for (const [key, row] of expected) {
    if (!actual.has(key)) missing++;
    else if (!isDeepStrictEqual(actual.get(key), row)) different++;
  }
  const extra = entries.length - (expected.size - missing);
  if (missing || different || extra) {
    throw new Error(`Rows ${where}: ${missing} missing, ${different} different, ${extra} extra.`);
  }
}

export async function expectRows(nodes, expected) {
  for (const node of nodes) expectEntries(await node.call('entries'), expected, `on ${node.name}`);
}

export async function expectOnline(nodes) {
  const names = nodes.map(({ name }) => name).sort();
  for (const node of nodes) {
    const online = (await node.call('online', nodes.length)).sort();
    expectSame(online, names, `Node ${node.name} sees ${online.join(', ')} online.`);
  }
}
