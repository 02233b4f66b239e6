import { createRequire } from 'node:module';
import { loadDependency } from './dependency.js';

/** For the command line only: no bundler can follow it. */
export function loadOptional<Module>(subpath: string, name: string): Module {
  return loadDependency(subpath, name, (failed) => {
    try {
      return createRequire(import.meta.url)(name);
    } catch (error) {
      return failed(error);
    }
  });
}
