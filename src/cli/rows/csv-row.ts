import { TablemeshError } from '../../base/error.js';
import { keyIn } from '../../base/labels.js';
import type { TableKey } from '../../codec/array-key.js';
import { BLANK_OBJECT, EXPIRY_COLUMN, fieldOf, KEY_COLUMN, unescapeBlank, VALUE_COLUMN } from './cell-types.js';
import { keySpelledBy } from './key.js';

type Cells = Record<string, unknown>;

/** Gives the key that a cell means. `label` is the cell of {@link KEY_COLUMN} in that line. */
export type KeyReader = (cell: string, label: unknown) => TableKey;

/**
 * For a field that holds the key. A label that agrees with the cell gives its type. Where a line was edited or added,
 * the keys of the table decide, by `byTable`, or else those of the lines above.
 */
export function fieldKeyReader(column: string, byTable: ((cell: string) => TableKey) | undefined): KeyReader {
  let hasOtherThanText = false;
  let tookForText = false;
  const unknownType = (cause: string, way: string): TablemeshError =>
    new TablemeshError(
      'INVALID_KEY',
      `${cause}, so the type of the keys is not known. Give --type ${column}=number or json, or ${way}.`,
    );
  return (cell, label) => {
    if (typeof label !== 'string') return byTable?.(cell) ?? cell;
    const labelled = keyIn(label);
    if (labelled === cell) return cell;
    const isText = typeof labelled !== 'number' && !Array.isArray(labelled);
    if (!isText && (typeof labelled === 'number' ? Number(cell) === labelled : JSON.stringify(labelled) === cell)) {
      if (tookForText) throw unknownType('Lines above it were added or edited', `fill in their ${KEY_COLUMN}`);
      hasOtherThanText = true;
      return labelled;
    }
    if (byTable) return byTable(cell);
    if (hasOtherThanText) return keySpelledBy(cell);
    if (keySpelledBy(cell) === cell) return cell;
    // An id that was edited, or text in a field that never held the key.
    if (!isText)
      throw unknownType(`Its key differs from its ${KEY_COLUMN}`, `for text remove the column ${KEY_COLUMN}`);
    tookForText = true;
    return cell;
  };
}

/** An export of objects and other values has columns for both, and a row leaves those of the other kind empty. */
function valueIn(fields: Cells, value: unknown): unknown {
  const isEmpty = (cell: unknown): boolean => cell === '' || cell === null;
  if (value === BLANK_OBJECT) return fields;
  if (Object.values(fields).every(isEmpty)) return typeof value === 'string' ? unescapeBlank(value) : value;
  return isEmpty(value) ? fields : { [VALUE_COLUMN]: value, ...fields };
}

/** The row that a line of CSV stands for, by the columns that an export adds. */
export function readCells(
  cells: Cells,
  keyColumn: string,
  readKey: KeyReader,
): [key: TableKey, value: unknown, deadline?: number] {
  const { [KEY_COLUMN]: label, [VALUE_COLUMN]: value, [EXPIRY_COLUMN]: expiry, ...own } = cells;
  const key = readKey(cells[keyColumn] as string, label);
  if (keyColumn in own) own[keyColumn] = key;
  const fields = Object.keys(own).some((column) => fieldOf(column) !== column)
    ? Object.fromEntries(Object.entries(own).map(([column, cell]) => [fieldOf(column), cell]))
    : own;
  const deadline = expiry ? Math.max(1, Number(expiry)) : undefined;
  return [key, value === undefined ? fields : valueIn(fields, value), deadline];
}
