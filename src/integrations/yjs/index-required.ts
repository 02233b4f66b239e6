import { loadDependency } from '../../base/dependency.js';
import type { Key } from '../../codec/entry.js';
import type { Yjs } from '../../tables/documents/updates.js';
import requireYjs from './require-yjs.cjs';
import { DocumentTable } from './table.js';

/** What `require('tablemesh/documents')` gives. It uses the build that `require('yjs')` does, which `import` does not. */
export class Documents<DocumentKey extends Key = Key> extends DocumentTable<DocumentKey> {
  /** @internal */
  protected loadYjs(): Yjs {
    return loadDependency('documents', 'yjs', requireYjs);
  }
}
