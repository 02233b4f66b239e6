import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { ROOT } from './manifest.js';

/** Gives the output. A failure's message holds the output too, since compilers and linters report there. */
export function run(cwd, command, ...parameters) {
  return new Promise((resolve, reject) => {
    execFile(command, parameters, { cwd }, (error, stdout) =>
      error ? reject(new Error(`${error.message}\n${stdout}`)) : resolve(stdout),
    );
  });
}

/** Runs a command that a development dependency brings. */
export function runTool(name, ...parameters) {
  return run(ROOT, join(ROOT, 'node_modules/.bin', name), ...parameters);
}
