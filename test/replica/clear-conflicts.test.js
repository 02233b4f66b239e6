import { expect, test } from 'vitest';
import { stampAt } from '../../dist/replica/clock.js';
import { engineOf } from '../support/inside.js';
import { startNetwork } from '../support/network.js';
import { eventually, openNode, SECRET, startNode } from '../support/nodes.js';

function conflictsOf(node) {
  const conflicts = [];
  node.table('t').on('conflict', (conflict) => conflicts.push(conflict));
  return conflicts;
}

/** Resolves once whatever `node` does next is stamped later than all that `writer` has written. */
function overtakes(node, writer) {
  const { latest } = engineOf(writer).replica.clock;
  return eventually(() => expect(stampAt(engineOf(node).runtime.now())).toBeGreaterThan(latest));
}

test.each(['directly', 'through a third node'])(
  'a clear that arrives %s is a conflict for the writes that it had not seen',
  async (how) => {
    const { nodes, cut, heal } = await startNetwork(3);
    const [clearer, third, writer] = nodes;
    const conflicts = conflictsOf(writer);
    writer.table('t').set('seen', 1);
    await writer.flush();
    cut(clearer);
    writer.table('t').set('unseen', 2);
    await eventually(() => expect(third.table('t').get('unseen')).toBe(2));
    await overtakes(clearer, writer);
    clearer.table('t').clear();
    const healed = heal();
    if (how !== 'directly') {
      cut(clearer, writer);
      await eventually(() => expect(writer.table('t').size).toBe(0));
      await heal();
    }
    await healed;
    await writer.catchUp();
    expect(conflicts).toEqual([{ key: 'unseen', lost: 2, won: undefined }]);
    expect(writer.stats().tables[0].conflicts).toBe(1);
  },
);

test('a write on its way meets a clear as a conflict, and one that had arrived does not', async () => {
  const { nodes, slow } = await startNetwork(2, { heartbeatMs: 10_000, downAfterMs: 60_000 });
  const [clearer, writer] = nodes;
  const conflicts = conflictsOf(writer);
  writer.table('t').set('arrived', 1);
  await eventually(() => expect(clearer.table('t').size).toBe(1));
  slow(1000, writer);
  writer.table('t').set('on its way', 2);
  await overtakes(clearer, writer);
  clearer.table('t').clear();
  await eventually(() => expect(writer.table('t').size).toBe(0));
  expect(conflicts).toEqual([{ key: 'on its way', lost: 2, won: undefined }]);
});

test('a write before ready() that a later clear refuses is a conflict', async () => {
  const clearer = await startNode();
  const writer = openNode({ secret: SECRET, peers: [clearer.address] });
  const conflicts = conflictsOf(writer);
  writer.table('t').set('k', 1);
  for (const start = Date.now(); Date.now() < start + 2; );
  clearer.table('t').clear();
  await writer.flush();
  expect(conflicts).toEqual([{ key: 'k', lost: 1, won: undefined }]);
});
