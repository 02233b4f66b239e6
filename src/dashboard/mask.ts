import { hashOf } from '../admin/browse.js';
import { keyBytes } from '../admin/largest.js';
import type { RowPreview } from '../admin/protocol.js';
import { isHash, keyLabel } from '../base/labels.js';
import { tableKeyOf } from '../codec/array-key.js';
import type { Key, TableType } from '../codec/entry.js';
import { DESCRIPTORS } from '../tables/descriptors.js';
import { CONFIG_TABLES } from '../tables/table/config-eraser.js';
import type { RowView, TableName, TableView, Tree } from './shapes.js';
import { previewOf, treeOf } from './tree.js';

const DOTS = '••••••••';

const HASH_MARK = '•••• ';

export function isMasked(key: Key): boolean {
  return isHash(String(key));
}

export function isConfig(table: string): boolean {
  return Object.values(CONFIG_TABLES).includes(table);
}

function isSecret({ type }: TableName): boolean {
  return DESCRIPTORS[type as TableType]?.isSecret === true;
}

/** The hash, if that text stands for a secret key of the table. */
export function hashIn(table: TableName, text: string): string | undefined {
  return isSecret(table) && isHash(text) ? text.slice(HASH_MARK.length) : undefined;
}

/** Every key and value passes through here on its way to the page, or to the output of `diff`. */
export class Mask {
  readonly #reveal: boolean;

  constructor(reveal: boolean) {
    this.#reveal = reveal;
  }

  of(table: TableName): TableView['masked'] {
    if (this.#reveal) return undefined;
    if (isSecret(table)) return 'keys and values';
    return isConfig(table.table) ? 'values' : undefined;
  }

  /** A masked key is named by its hash, so that one session can be followed in a tail. */
  key(table: TableName, key: Key): Key {
    return this.of(table) === 'keys and values' ? HASH_MARK + hashOf(key) : key;
  }

  value(table: TableName, value: unknown): unknown {
    return this.of(table) ? DOTS : value;
  }

  row(table: TableName, { key, bytes, leftMs, isEphemeral, value }: RowPreview): RowView {
    const masked = this.of(table);
    if (masked === 'keys and values') return { label: String(this.key(table, key)), leftMs, preview: DOTS };
    const label = keyLabel(tableKeyOf(key));
    const row = { label, link: isSecret(table) ? HASH_MARK + hashOf(key) : label, leftMs, isEphemeral };
    if (masked) return { ...row, preview: DOTS };
    return { ...row, bytes: keyBytes(key) + bytes, preview: value === undefined ? '' : previewOf(value) };
  }

  tree(table: TableName, value: unknown): Tree {
    return this.of(table) ? { kind: 'masked', text: DOTS } : treeOf(value);
  }
}
