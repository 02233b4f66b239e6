import { fileURLToPath } from 'node:url';
import { loadOptional } from '../../base/optional.js';
import type { Key } from '../../codec/entry.js';
import { DocumentTable } from './table.js';
import type { Yjs } from './updates.js';

export type { DocumentsOptions } from './table.js';

/** The file that `import 'yjs'` loads, or else the name, which `loadOptional` then reports as missing. */
function importedBuild(): string {
  try {
    return fileURLToPath(import.meta.resolve('yjs'));
  } catch {
    return 'yjs';
  }
}

/** A table in which each key is a Y.Doc. Edits on different nodes merge. */
export class Documents<DocumentKey extends Key = Key> extends DocumentTable<DocumentKey> {
  /** @internal */
  protected loadYjs(): Yjs {
    return loadOptional('documents', importedBuild());
  }
}
