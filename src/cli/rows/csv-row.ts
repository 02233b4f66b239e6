import { keyIn } from '../../base/labels.js';
import type { TableKey } from '../../codec/array-key.js';
import { EXPIRY_COLUMN, fieldOf, KEY_COLUMN, VALUE_COLUMN } from './cell-types.js';

type Cells = Record<string, unknown>;

function textOf(key: unknown): string {
  return typeof key === 'string' ? key : JSON.stringify(key);
}

/** An export of objects and other values has columns for both, and a row leaves those of the other kind empty. */
function valueIn(fields: Cells, value: unknown): unknown {
  const isEmpty = (cell: unknown): boolean => cell === '' || cell === null;
  if (Object.values(fields).every(isEmpty)) return value;
  return isEmpty(value) ? fields : { [VALUE_COLUMN]: value, ...fields };
}

/** The row that a line of CSV stands for, by the columns that an export adds. */
export function readCells(cells: Cells, keyColumn: string): [key: TableKey, value: unknown, deadline?: number] {
  const { [KEY_COLUMN]: label, [VALUE_COLUMN]: value, [EXPIRY_COLUMN]: expiry, ...own } = cells;
  let key = cells[keyColumn];
  // Beside a field that holds the key, the label gives its type, unless the field was edited.
  if (keyColumn in own && typeof label === 'string' && textOf(keyIn(label)) === textOf(key))
    key = own[keyColumn] = keyIn(label);
  const fields = Object.keys(own).some((column) => fieldOf(column) !== column)
    ? Object.fromEntries(Object.entries(own).map(([column, cell]) => [fieldOf(column), cell]))
    : own;
  const deadline = expiry ? Math.max(1, Number(expiry)) : undefined;
  return [key as TableKey, value === undefined ? fields : valueIn(fields, value), deadline];
}
