import { createRequire } from 'node:module';
import { TablemeshError } from './error.js';

const require = createRequire(import.meta.url);

/** Loads an optional peer dependency of `subpath`. A static import would fail without saying what to install. */
export function loadOptional<Module>(subpath: string, name: string): Module {
  try {
    require.resolve(name);
  } catch (cause) {
    const message = `tablemesh/${subpath} needs the package ${name}. Run: npm install ${name}`;
    throw new TablemeshError('MISSING_DEPENDENCY', message, { cause });
  }
  return require(name);
}
