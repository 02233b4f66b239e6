import { loadDependency } from '../../base/dependency.js';
import type { Key } from '../../codec/entry.js';
import type { Yjs } from '../../tables/documents/updates.js';
import requireImportedYjs from './require-imported-yjs.cjs';
import { DocumentTable } from './table.js';

export type { DocumentsOptions } from './table.js';

/** A table in which each key is a Y.Doc. Edits on different nodes merge. */
export class Documents<DocumentKey extends Key = Key> extends DocumentTable<DocumentKey> {
  /** @internal */
  protected loadYjs(): Yjs {
    return loadDependency('documents', 'yjs', requireImportedYjs);
  }
}
