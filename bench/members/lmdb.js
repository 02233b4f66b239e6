import { mkdtempSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { timeGets, timeSets } from './local-work.js';
import { checkRows } from './rows.js';

const lmdb = createRequire(new URL('../native/package.json', import.meta.url))('lmdb');
/** Its fastest: nothing is synced to disk, and rows share the names of their fields. */
const OPTIONS = { noSync: true, sharedStructuresKey: Symbol.for('structures') };

let folder;

export function open(setup) {
  ({ folder } = setup);
}

async function using(path, options, work) {
  const db = lmdb.open({ path, ...OPTIONS, ...options });
  try {
    return await work(db);
  } finally {
    await db.close();
  }
}

/** What `read(path)` gives of a new database, with the µs that each of its rows took to set. */
async function filled(count, read) {
  const path = mkdtempSync(join(folder, 'db-'));
  const set = await using(path, {}, (db) =>
    timeSets({ set: (key, row) => db.putSync(key, row), batch: (work) => db.transactionSync(work) }, count),
  );
  const got = await read(path);
  await using(path, {}, (db) =>
    checkRows({ size: () => db.getKeysCount(), getMany: (keys) => keys.map((key) => db.get(key)) }, { count }),
  );
  rmSync(path, { recursive: true });
  return { set, get: got };
}

/** Whether its cache of decoded rows pays depends on the size of the table, so the better of the two counts. */
export function local({ count }) {
  const hot = (path, cache) => using(path, { cache }, (db) => timeGets(db, count).again);
  return filled(count, async (path) => Math.min(await hot(path, false), await hot(path, true)));
}

export async function firstGet({ count }) {
  const read = (db) => {
    Array.from(db.getKeys()); // maps its pages in, so that no read pays for a page fault
    return timeGets(db, count, 0).first;
  };
  return (await filled(count, (path) => using(path, {}, read))).get;
}
