import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

/** `tablemesh`, `tablemesh/beacon`…, each with its targets for `import` and `require`. */
export const SUBPATHS = new Map(
  Object.entries(manifest.exports)
    .filter(([, target]) => target.import)
    .map(([path, target]) => [`tablemesh${path.slice(1)}`, target]),
);
