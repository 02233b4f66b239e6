import type { TablemeshError } from '../base/error.js';
import { RESERVED } from '../base/limits.js';
import { checkArgument, invalidOption, NAME } from '../base/options.js';

// The rules for opening a table, on a node and in a client.

export type Options = Record<string, unknown>;

/** For names that come from users. */
export function checkTableName(call: string, name: string): void {
  checkArgument(call, 'the name', name, NAME);
  if (name.startsWith(RESERVED))
    throw invalidOption(`${call}: names that begin with '${RESERVED}' are reserved. Choose another.`);
}

/** What an option comes to, for comparing two calls. `false`, no deadline and no indexes are the same as leaving it out. */
function meaning(options: Options, option: string): unknown {
  const value = options[option];
  // A function that is written in the call is made anew each time.
  if (option === 'upgrade') return String(value);
  if (option === 'schema') return value;
  if (Array.isArray(value)) return JSON.stringify(value.map((item) => JSON.stringify(item)).sort());
  const isLeftOut = value === undefined || value === false || (option === 'ttlMs' && value === Infinity);
  return isLeftOut ? '[]' : JSON.stringify(value);
}

/** The first option that is given, and is not as it was. */
export function contradiction(given: Options, earlier: Options): string | undefined {
  const differs = (option: string): boolean =>
    given[option] !== undefined && meaning(given, option) !== meaning(earlier, option);
  return Object.keys(given).find(differs);
}

export function openedOtherwise(call: string, name: string, option: string): TablemeshError {
  return invalidOption(
    `${call}: ${JSON.stringify(name)} was opened with another ${option}. Give the same ${option === 'schema' ? 'object' : 'options'} each time, or none after the first.`,
  );
}
