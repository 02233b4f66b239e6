#!/usr/bin/env node
import { CommanderError } from 'commander';
import { codeOf, messageOf } from '../base/error.js';
import { exit } from './exit.js';
import { createProgram } from './program.js';

// A reader that has seen enough, such as `head`, is no failure.
process.stdout.on('error', (error) => {
  if (codeOf(error) === 'EPIPE') exit(Number(process.exitCode ?? 0));
  else exit(1, `Cannot write to standard output: ${messageOf(error)}.`);
});
process.stderr.on('error', () => {});

try {
  await createProgram().parseAsync();
  await exit(Number(process.exitCode ?? 0));
} catch (error) {
  if (error instanceof CommanderError) await exit(error.exitCode === 0 ? 0 : 2);
  else await exit(codeOf(error) === 'INVALID_OPTION' ? 2 : 1, messageOf(error));
}
