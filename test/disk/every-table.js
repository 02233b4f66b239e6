import { Documents } from 'tablemesh/documents';
import { SessionStore } from 'tablemesh/koa-session';
import { VALUES } from '../codec/samples.js';

/** The year 2200, so that the fixtures outlast their tests. */
export const DEADLINE = Date.UTC(2200, 0);

const untilDeadline = () => ({ ttlMs: DEADLINE - Date.now() });

/** Writes every type of table, value, key and entry. `round` goes in the keys, so that a second call adds to the first. */
export async function writeEveryTable(node, round) {
  const values = node.table('values');
  for (const [at, [value]] of VALUES.entries()) values.set(`${round} ${at}`, value);

  const rows = node.table(`rows ${round}`).set('cleared', 1);
  rows.clear();
  rows.set(-1.5, 'fraction').set(7, 'integer').set('€', 'wide').set('deleted', 1).delete('deleted');
  rows.set('timed', 1, untilDeadline()).set('touched', 1, { ttlMs: 60_000 }).touch('touched', untilDeadline().ttlMs);
  node.table(`dropped ${round}`).set('k', 1);
  await node.drop(`dropped ${round}`);

  node.cache('pages', { max: 10, maxBytes: 10_000 }).set(round, `page ${round}`);

  const hits = node.counters('hits');
  hits.add('total', 5);
  hits.add(round, 100);
  hits.delete(round);
  hits.add(round, 2);

  const sessions = new SessionStore({ node });
  for (const id of [round, 'logged out']) await sessions.set(id, { user: round }, untilDeadline().ttlMs);
  await sessions.destroy('logged out');

  const note = new Documents(node, 'notes').open('note').getText();
  note.insert(note.length, `${round};`);
}

/** All that {@link writeEveryTable} can have left, through the public calls. */
export async function readEveryTable(node) {
  const rowsOf = (table) => new Map(Array.from(table, ([key, value]) => [key, [value, table.expiresAt(key)]]));
  const plain = node.tables().filter(({ name, type }) => type === 'table' && !name.startsWith('tablemesh:'));
  const sessions = new SessionStore({ node });
  return {
    tables: new Map(plain.map(({ name }) => [name, rowsOf(node.table(name))])),
    pages: ['first', 'second'].map((key) => node.cache('pages').get(key)),
    hits: Object.fromEntries(node.counters('hits')),
    sessions: await Promise.all(['first', 'second', 'logged out'].map((id) => sessions.get(id))),
    note: new Documents(node, 'notes').open('note').getText().toString(),
  };
}

const ROUNDS = ['first', 'second'];
const ROWS = new Map([
  [-1.5, ['fraction', undefined]],
  [7, ['integer', undefined]],
  ['€', ['wide', undefined]],
  ['timed', [1, DEADLINE]],
  ['touched', [1, DEADLINE]],
]);
const valueRows = (round) => VALUES.map(([value], at) => [`${round} ${at}`, [value, undefined]]);

/** What {@link readEveryTable} gives after both rounds. */
export const EVERY_TABLE = {
  tables: new Map([['values', new Map(ROUNDS.flatMap(valueRows))], ...ROUNDS.map((round) => [`rows ${round}`, ROWS])]),
  pages: ['page first', 'page second'],
  hits: { total: 10, first: 2, second: 2 },
  sessions: [{ user: 'first' }, { user: 'second' }, undefined],
  note: 'first;second;',
};
