import { createHash } from 'node:crypto';
import type { RowPreview } from '../admin/protocol.js';
import { tableKeyOf } from '../codec/array-key.js';
import type { Key, TableType } from '../codec/entry.js';
import { DESCRIPTORS } from '../tables/descriptors.js';
import { CONFIG_TABLES } from '../tables/table/config-eraser.js';
import type { RowView, TableName, TableView, Tree } from './shapes.js';
import { previewOf, treeOf } from './tree.js';

const DOTS = '••••••••';

export function isMasked(key: Key): boolean {
  return /^•••• [\da-f]{8}$/.test(String(key));
}

/** Every key and value passes through here on its way to the page, or to the output of `diff`. */
export class Mask {
  readonly #reveal: boolean;

  constructor(reveal: boolean) {
    this.#reveal = reveal;
  }

  of({ table, type }: TableName): TableView['masked'] {
    if (this.#reveal) return undefined;
    if (DESCRIPTORS[type as TableType]?.isSecret) return 'keys and values';
    return Object.values(CONFIG_TABLES).includes(table) ? 'values' : undefined;
  }

  /** A masked key is named by its hash, so that one session can be followed in a tail. */
  key(table: TableName, key: Key): Key {
    if (this.of(table) !== 'keys and values') return key;
    return `•••• ${createHash('sha256').update(String(key)).digest('hex').slice(0, 8)}`;
  }

  value(table: TableName, value: unknown): unknown {
    return this.of(table) ? DOTS : value;
  }

  row(table: TableName, { key, bytes, leftMs, isEphemeral, value }: RowPreview): RowView {
    const masked = this.of(table);
    if (masked === 'keys and values') return { label: String(this.key(table, key)), leftMs, preview: DOTS };
    const given = tableKeyOf(key);
    const row = { key, label: typeof given === 'object' ? JSON.stringify(given) : String(given), leftMs, isEphemeral };
    return masked ? { ...row, preview: DOTS } : { ...row, bytes, preview: value === undefined ? '' : previewOf(value) };
  }

  tree(table: TableName, value: unknown): Tree {
    return this.of(table) ? { kind: 'masked', text: DOTS } : treeOf(value);
  }
}
