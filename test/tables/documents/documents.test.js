import { join } from 'node:path';
import fc from 'fast-check';
import { Documents } from 'tablemesh/documents';
import { describe, expect, test } from 'vitest';
import * as Y from 'yjs';
import { isolate, settled, statsOf, stopClock } from '../../support/cache-nodes.js';
import { engineOf, hostOf } from '../../support/inside.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, recordingLogger, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

const coded = (code) => expect.objectContaining({ name: 'TablemeshError', code });
const notes = (node, options) => new Documents(node, 'notes', options);
const text = (node, key = 'n') => notes(node).open(key).getText();
const texts = (nodes) => nodes.map((node) => text(node).toString());
const append = (node, words) => text(node).insert(text(node).length, words);
const rowsOf = (node) => hostOf(node).tables.merging('documents', 'notes');
const updatesHeld = (node) =>
  rowsOf(node)
    .current('n')
    .filter(({ value }) => value !== undefined).length;
const closeAll = (node) => {
  while (notes(node).close('n'));
};
/** What a Y.Doc that is opened now holds, which is what the table does. */
const reopened = (node) => {
  closeAll(node);
  return text(node).toString();
};

describe('on one node', () => {
  test('a key gives one real Y.Doc, whose first edit creates the row', () => {
    const node = openNode();
    const documents = notes(node);
    const doc = documents.open('n');
    expect(doc).toBeInstanceOf(Y.Doc);
    expect([notes(node).open('n') === doc, documents.has('n'), documents.size]).toEqual([true, false, 0]);
    doc.getMap('cart').set('items', Y.Array.from([new Y.Map([['sku', 1]])]));
    documents.open(1).getText().insert(0, 'one');
    expect([[...documents.keys()], documents.has('1')]).toEqual([['n', 1], false]);
    expect([1, 2, 3].map(() => documents.close('n'))).toEqual([true, true, false]);
    expect(doc.isDestroyed).toBe(true);
    expect(documents.open('n').getMap('cart').toJSON()).toEqual({ items: [{ sku: 1 }] });
  });

  test('a document closes with its last opener', async () => {
    const [a, b] = await startCluster(2);
    const [first, second] = [text(a), text(a)];
    first.insert(0, 'first');
    notes(a).close('n');
    second.insert(5, ' second');
    await settled(a, b);
    append(b, ' remote');
    await eventually(() => expect(second.toString()).toBe('first second remote'));
    notes(a).close('n');
    expect([second.doc.isDestroyed, reopened(a)]).toEqual([true, 'first second remote']);
  });

  describe.each([
    ['closed', (node) => closeAll(node)],
    ['destroyed by its user', (_, doc) => doc.destroy()],
  ])('an edit of a Y.Doc that was %s', (_, end) => {
    test.each(['', 'early '])('merges with what came since (after %j)', async (early) => {
      const node = openNode();
      const old = text(node);
      old.insert(0, early);
      end(node, old.doc);
      const fresh = notes(node).open('n');
      fresh.getMap('more').set('since', true);
      old.insert(old.length, 'late');
      await eventually(() => expect(fresh.getText().toString()).toBe(`${early}late`));
      expect([reopened(node), notes(node).open('n').getMap('more').size]).toEqual([`${early}late`, 1]);
    });

    test.each([
      ['was deleted', (node) => notes(node).delete('n')],
      ['has expired', (_, pass) => pass(1000)],
    ])('is logged, and stays out of a new document, if the old one %s', (_, remove) => {
      const pass = stopClock();
      const logger = recordingLogger();
      const node = openNode({ logger });
      const old = notes(node, { ttlMs: 1000 }).open('n').getText();
      old.insert(0, 'old');
      end(node, old.doc);
      remove(node, pass);
      append(node, 'new');
      old.doc.getMap('more').set('late', true);
      expect(logger.lines).toMatchObject([{ message: expect.stringContaining('not stored') }]);
      expect([reopened(node), updatesHeld(node)]).toEqual(['new', 1]);
    });

    test('is logged if its node has closed', async () => {
      const logger = recordingLogger();
      const node = openNode({ logger });
      const old = text(node);
      end(node, old.doc);
      await node.close();
      old.insert(0, 'late');
      expect(logger.lines).toMatchObject([{ message: expect.stringContaining('not stored') }]);
    });
  });

  test('a deleted document starts empty, and an edit to its old Y.Doc is logged and not stored', () => {
    const logger = recordingLogger();
    const node = openNode({ logger });
    const old = text(node);
    old.insert(0, 'old');
    expect([notes(node).delete('n'), notes(node).delete('n'), old.doc.isDestroyed]).toEqual([true, false, true]);
    old.insert(0, 'late');
    expect([notes(node).has('n'), logger.lines[0].message]).toEqual([false, expect.stringContaining('not stored')]);
    append(node, 'new');
    expect(reopened(node)).toBe('new');
  });

  test('a Y.Doc that the user destroyed can be opened again', () => {
    const node = openNode();
    append(node, 'kept');
    notes(node).open('n').destroy();
    append(node, ' and more');
    expect(reopened(node)).toBe('kept and more');
  });

  test('an open document is destroyed when it expires, with no call', async () => {
    const node = openNode();
    const doc = notes(node, { ttlMs: 20 }).open('n');
    doc.getText().insert(0, 'brief');
    await eventually(() => expect(doc.isDestroyed).toBe(true));
  });

  test('a document expires whole, ttlMs after its last edit', () => {
    const pass = stopClock();
    const node = openNode();
    const documents = notes(node, { ttlMs: 1000 });
    const old = text(node);
    for (const letter of 'ab') {
      append(node, letter);
      pass(999);
    }
    expect([old.toString(), documents.expiresAt('n')]).toEqual(['ab', Date.now() + 1]);
    pass(1);
    old.insert(0, 'late');
    expect([documents.has('n'), old.doc.isDestroyed, texts([node])]).toEqual([false, true, ['']]);
  });

  test('an edit that is too large throws, and the document stays as it was', () => {
    const node = openNode();
    append(node, 'kept');
    const tooLarge = new Uint8Array(17 * 2 ** 20);
    expect(() => notes(node).open('n').getMap('files').set('a', tooLarge)).toThrow(coded('LIMIT_EXCEEDED'));
    append(node, '!');
    expect([reopened(node), notes(node).open('n').getMap('files').size]).toEqual(['kept!', 0]);
  });

  test('a document too large to compact keeps every edit, and says so', () => {
    const logger = recordingLogger();
    const node = openNode({ logger });
    for (const name of 'ab')
      notes(node)
        .open('n')
        .getMap('files')
        .set(name, new Uint8Array(8.5 * 2 ** 20));
    for (let edit = 0; edit < 40; edit++) append(node, 'x');
    expect(logger.lines).toMatchObject([
      { message: expect.stringContaining('Could not compact'), code: 'LIMIT_EXCEEDED' },
    ]);
    expect([reopened(node).length, notes(node).open('n').getMap('files').size]).toEqual([40, 2]);
  });

  test('bad input is refused, and closing the node destroys its documents', async () => {
    const node = openNode();
    node.table('rows');
    const documents = notes(node, { ttlMs: 5000 });
    const calls = [[undefined, 'a'], [node], [node, 'tablemesh:a'], [node, 'a', { ttl: 1 }], [node, 'a', { yjs: {} }]];
    for (const given of [...calls, [node, 'notes', { ttlMs: 1 }]])
      expect(() => new Documents(...given)).toThrow(coded('INVALID_OPTION'));
    expect(() => new Documents(node, 'rows')).toThrow(coded('TYPE_MISMATCH'));
    expect(() => documents.open({})).toThrow(coded('INVALID_KEY'));
    const doc = documents.open('n');
    await node.close();
    expect(doc.isDestroyed).toBe(true);
    for (const call of ['open', 'has', 'delete', 'keys']) expect(() => documents[call]('n')).toThrow(coded('CLOSED'));
  });
});

describe('on several nodes', () => {
  test('edits on both sides of a partition merge, and observers hear of them', async () => {
    const network = await startNetwork(2);
    const [a, b] = network.nodes;
    append(a, 'middle');
    await settled(a, b);
    const heard = [];
    text(b).observe(({ transaction }) => heard.push([transaction.local, transaction.origin]));
    await isolate(network, a);
    text(a).insert(0, 'start ');
    append(b, ' end');
    await network.heal();
    await settled(a, b);
    expect(texts([a, b])).toEqual(['start middle end', 'start middle end']);
    expect(heard).toEqual([
      [true, null],
      [false, 'tablemesh'],
    ]);
    expect([statsOf(a, 'notes').writes, statsOf(b, 'notes').writes]).toEqual([2, 1]);
  });

  test('an edit to a large document travels as its update alone', async () => {
    const [a, b] = await startCluster(2);
    append(a, 'x'.repeat(100_000));
    await settled(a, b);
    const before = statsOf(b, 'notes').bytes;
    append(a, '!');
    await settled(a, b);
    expect([updatesHeld(b), text(b).length]).toEqual([2, 100_001]);
    expect(statsOf(b, 'notes').bytes - before).toBeLessThan(100);
  });

  test('updates are compacted, without what was deleted, on nodes that never opened the table too', async () => {
    const [a, b] = await startCluster(2);
    const cart = notes(a).open('n').getMap('cart');
    for (let edit = 0; edit < 1000; edit++) cart.set('note', `${edit} `.repeat(250));
    await settled(a, b);
    expect(updatesHeld(b)).toBeLessThanOrEqual(32);
    expect(statsOf(b, 'notes').bytes).toBeLessThan(40_000);
    await a.close();
    const late = await startNode({ peers: [b.address] });
    expect(notes(late).open('n').getMap('cart').toJSON()).toEqual({ note: '999 '.repeat(250) });
  });

  test('a large document is not rewritten for a few small edits, but in the end it is', () => {
    const node = openNode();
    append(node, 'x'.repeat(500_000));
    const cart = notes(node).open('n').getMap('cart');
    for (let edit = 1; edit < 999; edit++) cart.set('count', edit);
    expect(updatesHeld(node)).toBe(999);
    cart.set('count', 999);
    expect(updatesHeld(node)).toBe(1);
  });

  test('nodes that compact on both sides of a partition lose no edit', async () => {
    const network = await startNetwork(3);
    const { nodes } = network;
    const type = (times) => {
      for (let time = 0; time < times; time++) for (const node of nodes) append(node, node.name);
    };
    type(20);
    await settled(...nodes);
    await isolate(network, nodes[0]);
    type(100);
    await network.heal();
    type(40);
    await settled(...nodes);
    const [merged] = texts(nodes);
    expect([...merged].sort().join('')).toBe([...'abc'].map((name) => name.repeat(160)).join(''));
    expect([...texts(nodes), ...nodes.map(reopened)]).toEqual(Array(6).fill(merged));
  });

  test('compaction spares an update that is still on its way behind a later one', async () => {
    const [source, node] = [openNode({ dataDir: scratchFolder() }), openNode({ dataDir: scratchFolder() })];
    notes(source).open('n').getMap('cart').set('early', 1);
    closeAll(source);
    notes(source).open('n').getMap('cart').set('late', 2);
    const [early, late] = rowsOf(source).current('n');
    const arrive = (entry) => engineOf(node).replica.apply(rowsOf(node).store.head, entry);
    arrive(late);
    for (let edit = 0; edit < 40; edit++) append(node, 'x');
    expect(updatesHeld(node)).toBeLessThan(32);
    arrive(early);
    expect(reopened(node)).toHaveLength(40);
    expect(notes(node).open('n').getMap('cart').toJSON()).toEqual({ early: 1, late: 2 });
  });

  test.each([1, 50])('a delete beats %i edits made at the same time, and destroys the open Y.Doc', async (edits) => {
    const network = await startNetwork(2);
    const [a, b] = network.nodes;
    append(a, 'old');
    await settled(a, b);
    await isolate(network, a);
    notes(a).delete('n');
    const { doc } = text(b);
    for (let edit = 0; edit < edits; edit++) doc.getMap('cart').set(`item ${edit}`, 1);
    await network.heal();
    await eventually(() => expect([a, b].map((node) => node.tables()[0].size)).toEqual([0, 0]));
    expect([doc.isDestroyed, notes(a).has('n'), notes(b).has('n')]).toEqual([true, false, false]);
  });

  test('a document made anew after a delete takes nothing from the old one', async () => {
    const network = await startNetwork(2);
    const [a, b] = network.nodes;
    append(a, 'old');
    await settled(a, b);
    await isolate(network, a);
    notes(a).delete('n');
    for (let edit = 0; edit < 40; edit++) {
      append(a, 'n');
      append(b, 'o');
    }
    await network.heal();
    await settled(a, b);
    await settled(a, b);
    expect([...texts([a, b]), reopened(a), reopened(b)]).toEqual(Array(4).fill('n'.repeat(40)));
  });

  test('edits that lost to a delete are not restored from a dump, and the first node to open the table frees them', async () => {
    const dataDir = scratchFolder();
    const deleting = await startNode();
    const editing = await startNode({ dataDir, peers: [deleting.address] });
    append(editing, 'old');
    await editing.close();
    const alone = openNode({ dataDir });
    append(alone, ' and late');
    await alone.close();
    const rows = rowsOf(deleting);
    rows.write('n', { deadline: 0, replaces: rows.current('n') });

    const back = await startNode({ dataDir, peers: [deleting.address] });
    await settled(back, deleting);
    const path = join(scratchFolder(), 'dump');
    await deleting.dump(path);
    expect(await openNode().restore(path)).toMatchObject({ restored: 0, skipped: 1 });
    expect([updatesHeld(back), notes(back).has('n')]).toEqual([1, false]);
    await eventually(() => expect([back, deleting].map(updatesHeld)).toEqual([0, 0]));
  });

  test('dropping the table destroys the open Y.Docs of every node', async () => {
    const [a, b] = await startCluster(2);
    append(a, 'old');
    await settled(a, b);
    const docs = [a, b].map((node) => text(node).doc);
    await a.drop('notes');
    expect([docs.map((doc) => doc.isDestroyed), texts([a, b])]).toEqual([
      [true, true],
      ['', ''],
    ]);
  });

  test("an observer may edit, or throw, while another node's edit is applied", async () => {
    const logger = recordingLogger();
    const [a, b] = await startCluster(2, (index) => (index === 1 ? { logger } : {}));
    text(b).observe(() => text(b).doc.getMap('seen').set('length', text(b).length));
    text(b).observe(() => {
      throw new Error('a broken observer');
    });
    append(a, 'one');
    await eventually(() => expect(text(a).doc.getMap('seen').get('length')).toBe(3));
    append(a, ' two');
    await eventually(() => expect(text(a).doc.getMap('seen').get('length')).toBe(7));
    expect(logger.lines.filter(({ level }) => level === 'error')).toMatchObject([
      { err: { message: 'a broken observer' } },
    ]);
  });

  test("a client's update is stored though what it builds on reaches its node later", async () => {
    const network = await startNetwork(2);
    const [a, b] = network.nodes;
    await isolate(network, a);
    const client = new Y.Doc();
    const updates = [];
    client.on('update', (update) => updates.push(update));
    client.getText().insert(0, 'first');
    client.getText().insert(5, ' second');
    Y.applyUpdate(text(a).doc, updates[0], 'socket');
    Y.applyUpdate(text(b).doc, updates[1], 'socket');
    await network.heal();
    await eventually(() => expect(texts([a, b])).toEqual(['first second', 'first second']));
  });
});

describe('on disk', () => {
  test('dataDir keeps edits, compactions and deletes', async () => {
    const dataDir = scratchFolder();
    for (const letter of 'ab') {
      const node = openNode({ dataDir });
      for (let edit = 0; edit < 50; edit++) append(node, letter);
      text(node, 'gone').insert(0, 'x');
      notes(node).delete('gone');
      await node.close();
    }
    const node = openNode({ dataDir });
    expect([texts([node]), [...notes(node).keys()]]).toEqual([['a'.repeat(50) + 'b'.repeat(50)], ['n']]);
  });

  test.each(['keep', 'overwrite', 'replace'])('restoring twice, on any nodes, equals once: %s', async (mode) => {
    const source = openNode();
    for (let edit = 0; edit < 40; edit++) append(source, 'x');
    const path = join(scratchFolder(), 'dump');
    await source.dump(path);
    const network = await startNetwork(2);
    const { nodes } = network;
    const open = nodes.map((node) => text(node));
    await isolate(network, nodes[0]);
    for (const node of [...nodes, ...nodes]) await node.restore(path, { mode });
    await network.heal();
    await settled(...nodes);
    expect([...open.map(String), ...nodes.map(reopened)]).toEqual(Array(4).fill('x'.repeat(40)));
  });

  test('a restore brings back a deleted document, and replace deletes one that the dump lacks', async () => {
    const [a, b] = await startCluster(2);
    append(a, 'dumped');
    const path = join(scratchFolder(), 'dump');
    await a.dump(path);
    notes(a).delete('n');
    const extra = text(a, 'extra');
    extra.insert(0, 'x');
    await b.restore(path, { mode: 'replace' });
    await settled(a, b);
    append(a, '!');
    await settled(a, b);
    expect([texts([a, b]), [...notes(a).keys()], extra.doc.isDestroyed]).toEqual([['dumped!', 'dumped!'], ['n'], true]);
  });
});

describe('damaged updates', () => {
  const plant = (node, key, value) => {
    const rows = rowsOf(node);
    rows.write(key, { value: rows.encode(key, value), deadline: 0, replaces: [] });
  };

  test('those from a peer are skipped and logged, and the document goes on', async () => {
    const logger = recordingLogger();
    const [a, b] = await startCluster(2, (index) => (index === 1 ? { logger } : {}));
    append(b, 'good');
    const open = text(b);
    const other = new Y.Doc();
    other.getText().insert(0, 'cut short');
    const cutShort = Y.encodeStateAsUpdate(other).slice(0, -1);
    for (const update of [cutShort, new Uint8Array(0), new Uint8Array(9).fill(255), 'text'])
      plant(a, 'n', [update, 1, 1]);
    plant(a, 'n', null);
    await settled(a, b);
    expect([open.toString(), open.doc.isDestroyed]).toEqual(['good', false]);
    expect(logger.lines).toContainEqual(expect.objectContaining({ message: 'Skipped a damaged update of a document' }));
    for (let edit = 0; edit < 30; edit++) append(b, '!');
    await settled(a, b);
    expect([text(a).toString(), updatesHeld(a) < 10]).toEqual([`good${'!'.repeat(30)}`, true]);
  });

  test('whichever bytes of an update are changed, the document opens, takes edits and is compacted', async () => {
    const other = new Y.Doc();
    other.clientID = 7;
    other.getText('words').insert(0, 'some words', { bold: true });
    other.getText('words').delete(2, 3);
    other.getMap('map').set('list', Y.Array.from([1, new Y.Map([['deep', 'é']])]));
    const whole = Y.encodeStateAsUpdate(other);
    const changes = fc.array(fc.tuple(fc.nat(whole.length - 1), fc.nat(255)), { minLength: 1, maxLength: 3 });
    const survives = async (changed) => {
      const node = openNode();
      const update = whole.slice();
      for (const [at, byte] of changed) update[at] = byte;
      append(node, 'good');
      plant(node, 'n', [update, 1, 1]);
      await Promise.resolve();
      for (let edit = 0; edit < 32; edit++) append(node, '!');
      expect(reopened(node)).toContain(`good${'!'.repeat(32)}`);
      await node.close();
    };
    await fc.assert(fc.asyncProperty(changes, survives), { seed: 4, numRuns: 150 });
  });
});
