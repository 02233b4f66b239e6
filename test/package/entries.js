import { readFileSync } from 'node:fs';
import { SUBPATHS } from './manifest.js';

/** For a project's files. */
export const EVERY_ENTRY = { 'every-entry.cjs': readFileSync(new URL('every-entry.cjs', import.meta.url)) };

/** Source that loads every entry point by `import` or `require`, into the `entries` that every-entry.cjs takes. */
export function entriesBy(way) {
  const names = [...SUBPATHS.keys(), 'yjs', 'prom-client'];
  const load = (name, at) =>
    way === 'import' ? `import * as e${at} from '${name}';` : `const e${at} = require('${name}');`;
  const field = (name, at) => `'${name.replace(/^tablemesh\/?/, '') || 'main'}': e${at}`;
  return `${names.map(load).join('\n')}\nconst entries = { ${names.map(field).join(', ')} };\n`;
}
