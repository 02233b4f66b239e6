import type * as Etcd from 'etcd3';
import { loadDependency } from '../../base/dependency.js';
import { codeOf, messageOf, TablemeshError } from '../../base/error.js';
import requireClient from './require-client.cjs';

export function loadClient(): typeof Etcd {
  let etcd: typeof Etcd;
  try {
    etcd = loadDependency('etcd', 'etcd3', requireClient);
  } catch (cause) {
    if (codeOf(cause) !== 'ENOENT' && !messageOf(cause).includes('__dirname')) throw cause;
    throw noProtoFiles(cause);
  }
  // After a first try has failed, webpack gives the module half made.
  if (!etcd.Etcd3) throw noProtoFiles();
  // Its errors are told apart, and its messages made, by the names of their classes, which a minifier changes.
  for (const [name, exported] of Object.entries(etcd))
    if (name.endsWith('Error') && typeof exported === 'function')
      Object.defineProperty(exported, 'name', { value: name });
  return etcd;
}

function noProtoFiles(cause?: unknown): TablemeshError {
  const advice =
    'In a bundle, mark etcd3 as external, or ship its proto folder as docs/guides/recipes/bundling.md says.';
  return new TablemeshError('MISSING_DEPENDENCY', `etcd3 cannot read its proto files. ${advice}`, { cause });
}
