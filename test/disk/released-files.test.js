import { cpSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Atomic } from 'tablemesh/atomic';
import { Config } from 'tablemesh/config';
import { SessionStore } from 'tablemesh/express-session';
import { KeyvStore } from 'tablemesh/keyv';
import { describe, expect, test } from 'vitest';
import { openNode, recordingLogger, scratchFolder } from '../support/nodes.js';
import { EVERY_TABLE, readEveryTable } from './every-table.js';

// The files were written by the releases themselves: see make-fixtures.js.

const ROUNDS = ['first', 'second'];
const fixture = (path) => fileURLToPath(new URL(`../fixtures/${path}`, import.meta.url));

const OPENERS = {
  async dataDir(version, logger) {
    const dataDir = scratchFolder();
    cpSync(fixture(`${version}/data`), dataDir, { recursive: true });
    const node = openNode({ cluster: 'fixtures', dataDir, logger });
    await node.ready();
    return node;
  },
  async dump(version, logger) {
    const node = openNode({ logger });
    await node.restore(fixture(`${version}/all.dump`));
    return node;
  },
};

describe.each(Object.keys(OPENERS))('a %s', (kind) => {
  test.each(['0.1.0', '0.2.0', '0.3.0'])('of %s opens with every table and store, and no warning', async (version) => {
    const logger = recordingLogger();
    const node = await OPENERS[kind](version, logger);
    const held = await readEveryTable(node);
    for (const name of ['exact', 'events', 'rooms']) held.tables.delete(name);
    expect(held).toStrictEqual(EVERY_TABLE);
    expect(new Config(node).get()).toEqual({ rounds: { first: true, second: true } });
    for (const round of ROUNDS) {
      expect(await new KeyvStore({ node }).get(round)).toBe(`keyv ${round}`);
      const session = await new SessionStore({ node, name: 'express' }).get(round);
      expect(session).toMatchObject({ user: { _id: round }, cart: [1] });
    }
    expect(logger.lines.filter(({ level }) => level === 'warn' || level === 'error')).toEqual([]);
  });

  test.each(['0.2.0', '0.3.0'])('of %s keeps the tags of its rows', async (version) => {
    const menus = (await OPENERS[kind](version)).cache('menus');
    expect([...menus.keys()].sort()).toEqual(['first kept', 'second kept']);
    menus.deleteByTag('first');
    expect([...menus.keys()]).toEqual(['second kept']);
  });

  test.each(['0.2.0', '0.3.0'])('of %s carries atomic calls on, with tokens that still rise', async (version) => {
    const node = await OPENERS[kind](version);
    const [atomic, exact] = [new Atomic(node), node.table('exact')];
    expect(await atomic.increment(exact, 'count')).toBe(43);
    expect([await atomic.setNew(exact, 'first', 2), await atomic.take(exact, 'taken')]).toEqual([false, undefined]);
    expect(await atomic.lock('fixture', ({ fencingToken }) => fencingToken)).toBeGreaterThan(exact.get('token'));
  });

  test('of 0.3.0 keeps array keys and bags, and no ephemeral row', async () => {
    const node = await OPENERS[kind]('0.3.0');
    for (const round of ROUNDS)
      expect(node.table('events').range({ prefix: [round] })).toEqual(['fraction', 'committed', 'text']);
    expect(node.table('events').get(['first', 'a\0b'])).toBe('text');
    expect(node.bag('rooms').get('lobby')).toEqual(ROUNDS);
  });
});
