import { codeOf, messageOf, TablemeshError } from './error.js';

/**
 * Requires one package, and gives what that throws to `failed`. Each is a `.cts` file of its own, with the package's
 * name written out inside a `try`: a bundler then takes the package in if it is installed, and goes on if it is not.
 */
export type Require = (failed: (error: unknown) => never) => unknown;

/** Loads an optional peer dependency of `subpath`. A static import would fail without saying what to install. */
export function loadDependency<Module>(subpath: string, name: string, load: Require): Module {
  return load((cause) => {
    // The later lines list the files that led here, and are the package's own if it lacks a dependency itself.
    const [missing] = messageOf(cause).split(/\n| from /);
    if (!String(codeOf(cause)).endsWith('MODULE_NOT_FOUND') || !missing.includes(name)) throw cause;
    const message = `tablemesh/${subpath} needs the package ${name}. Run: npm install ${name}`;
    throw new TablemeshError('MISSING_DEPENDENCY', message, { cause });
  }) as Module;
}
