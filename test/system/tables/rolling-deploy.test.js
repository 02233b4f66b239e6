import { readFileSync } from 'node:fs';
import { setImmediate as turn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { openNode } from '../../support/nodes.js';

const ROWS = 20_000;
const guide = readFileSync('docs/guides/changing-rows.md', 'utf8');
const [toOld, toNew] = Array.from(guide.matchAll(/^ {2}upgrade: (.+),$/gm), ([, code]) =>
  new Function(`return ${code}`)(),
);
const [OLD, FIRST, SECOND] = [
  { field: 'score' },
  { field: 'score', upgrade: toOld },
  { field: 'points', upgrade: toNew },
];

test("the guide's two deploys, a rollback and the deploy again lose no edit of 20,000 rows", async () => {
  const apps = [];
  const start = async ({ field, upgrade }) => {
    const node = openNode({ peers: apps.map((app) => app.node.address) });
    const players = node.table('players', { key: 'id', upgrade, indexes: [{ field, ordered: true }] });
    await node.ready();
    apps.push({ node, players, field });
  };
  for (let count = 0; count < 3; count++) await start(OLD);
  apps[0].players.insert(Array.from({ length: ROWS }, (_, id) => ({ id, score: 0 })));
  await apps[0].node.flush();

  const edits = Array(ROWS).fill(0);
  /** All edit at once, each the rows that a balancer gives it this round. */
  const play = async (round) => {
    for (let id = round % 7; id < ROWS; id += 7) {
      const { players, field } = apps[(id + round) % apps.length];
      players.edit(id, (player) => player[field]++);
      edits[id]++;
      if (id % 100 === 0) await turn();
    }
    await Promise.all(apps.map(({ node }) => node.flush()));
  };
  let round = 0;
  for (const release of [FIRST, SECOND, FIRST, SECOND]) {
    for (let count = 0; count < 3; count++) {
      await Promise.all([start(release), play(round++)]);
      await play(round++);
      await apps.shift().node.close();
    }
  }
  for (const { players } of apps) {
    expect(edits.map((_, id) => players.get(id))).toEqual(edits.map((points, id) => ({ id, points })));
    expect(players.range({ by: 'points', from: 4 }).length).toBe(edits.filter((count) => count >= 4).length);
  }
});
