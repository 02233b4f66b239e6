import { randomUUID } from 'node:crypto';
import { resolve } from 'node:path';
import { readRows } from '../../dist/cli/rows/file.js';
import { count } from './count.js';

export async function fileDataset(file, { key, encoding }, say) {
  // npm runs scripts in the package's folder; INIT_CWD is where the user typed the command.
  const path = resolve(process.env.INIT_CWD ?? '.', file);
  const byKey = new Map();
  const repeats = [];
  for await (const { row, line } of readRows(path, { key, encoding })) {
    if (byKey.has(row[key])) repeats.push(line);
    byKey.set(row[key], row);
  }
  const rows = [...byKey.values()];
  if (rows.length === 0) throw new Error(`${path} holds no rows. Give a file with at least one.`);

  say(`Read ${count(rows.length + repeats.length, 'row')} from ${file}.`);
  if (repeats.length > 0) {
    say(`${count(repeats.length, 'row')} repeated a key, first on line ${repeats[0]}. The last row of each key wins.`);
  }
  say('Rows that are added along the way are copies of yours under new keys. The file is not changed.');

  let made = 0;
  const newRow = () =>
    Object.defineProperty(structuredClone(rows[made++ % rows.length]), key, { value: `copy-${randomUUID()}` });
  return { noun: 'row', table: { name: 'rows', key, indexes: chooseIndexes(rows, key) }, rows, newRow };
}

/** The first row's string or number field, other than the key, that best tells rows apart; none if there is none. */
function chooseIndexes(rows, key) {
  const [first] = rows;
  const sample = rows.slice(0, 1000);
  const variety = (field) => new Set(sample.map((row) => row[field])).size;
  return (Array.isArray(first) ? [...first.keys()] : Object.keys(first))
    .filter((field) => field !== '' && String(field) !== String(key))
    .filter((field) => typeof first[field] === 'string' || typeof first[field] === 'number')
    .slice(0, 100)
    .sort((one, other) => variety(other) - variety(one))
    .slice(0, 1);
}
