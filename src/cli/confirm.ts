import { createInterface } from 'node:readline';
import { Option } from 'commander';
import { TablemeshError } from '../base/error.js';
import { invalidOption } from '../base/options.js';
import { printable } from './printable.js';

export function yesOption(): Option {
  return new Option('--yes', 'do not ask; needed where there is no terminal');
}

/** Throws unless the operator says yes. */
export async function confirm(question: string): Promise<void> {
  if (!(process.stdin.isTTY && process.stderr.isTTY))
    throw invalidOption('There is no terminal to ask on, so nothing was changed. Give --yes to go on.');
  process.stderr.write(`${printable(question)} [y/N] `);
  // The terminal does the editing, so that Ctrl-C is a signal as in every other command.
  const { value = '' } = await createInterface({ input: process.stdin })[Symbol.asyncIterator]().next();
  if (!/^y(es)?$/i.test(value.trim())) throw new TablemeshError('ABORTED', 'Nothing was changed.');
}
