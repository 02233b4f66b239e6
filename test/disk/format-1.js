import { cpSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { scratchFolder } from '../support/nodes.js';

export const FORMAT_1 = fileURLToPath(new URL('../fixtures/format-1', import.meta.url));

/** The options of a node on a copy of the fixture's dataDir. */
export function copyDataDir() {
  const dataDir = scratchFolder();
  cpSync(`${FORMAT_1}/data`, dataDir, { recursive: true });
  return { cluster: 'fixtures', dataDir };
}
