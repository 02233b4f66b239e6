import { expect, test } from 'vitest';
import { linkedProject } from '../../support/guide.js';
import { eventually } from '../../support/nodes.js';
import { recipe } from './recipe.js';
import { openShop, outputOf } from './shop.js';

test("the recipe's workers keep every session when one is killed, and through a full stop", async () => {
  const shop = openShop(linkedProject({ ...recipe('pm2').files, ...recipe('node-cluster').files }));
  const primary = shop.spawn('primary.mjs');
  const ended = outputOf(primary);
  await shop.isServed();
  await shop.ask('start');
  const pids = await shop.servedBy(3);
  await shop.ask('stop');

  process.kill(pids[0], 'SIGKILL');
  await eventually(() => expect(() => process.kill(pids[0], 0)).toThrow('ESRCH'));
  await shop.ask('start');
  await shop.servedBy(1, pids);
  await shop.ask('stop');

  primary.kill('SIGINT');
  await ended;
  shop.spawn('primary.mjs');
  await shop.isServed();
  const { users, failures } = await shop.ask('checkAll');
  expect(failures).toEqual([]);
  expect(users).toBeGreaterThan(20);
});
