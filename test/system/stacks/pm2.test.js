import { execFile } from 'node:child_process';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { blocksOf } from '../../support/guide.js';
import { eventually, scratchFolder } from '../../support/nodes.js';
import { createProject, INSTALL_MS } from './project.js';
import { recipe } from './recipe.js';
import { openShop, outputOf } from './shop.js';

const RECIPE = recipe('pm2');
const [, START] = /^npx pm2 (start .*)/m.exec(RECIPE.page);
const TEST_MS = 300_000;
let project;

beforeAll(async () => {
  project = await createProject();
  return project.remove;
}, INSTALL_MS);

/** A PM2 of this test's own, which looks for no update, in a project that has `files` and no data. */
function openPm2(files, variables) {
  project.write(files);
  rmSync(join(project.folder, 'data'), { recursive: true, force: true });
  const home = scratchFolder();
  const quiet = { PM2_HOME: home, PM2_DISCRETE_MODE: 'true', PM2_DISABLE_VERSION_CHECK: 'true' };
  const shop = openShop(project.folder, { ...quiet, ...variables });
  const pm2 = (...args) => outputOf(shop.spawn(project.bin('pm2'), ...args));
  // `shop.spawn` cannot be called once the test has ended. PM2 is reached through its folder, from any network.
  onTestFinished(() =>
    promisify(execFile)(project.bin('pm2'), ['kill'], { env: { PATH: process.env.PATH, HOME: home, ...quiet } }),
  );
  return {
    shop,
    pm2,
    start: (workers) => pm2(...START.replace('-i 3', `-i ${workers}`).split(' ')),
    /** Every member is healthy, and every worker that has ended did so by itself. */
    async expectCalm(workers, exits) {
      const flags = ['--discovery', 'local', '--cluster', 'shop'];
      await eventually(async () => {
        const members = await outputOf(shop.spawn(project.bin('tablemesh'), 'status', '--check', ...flags));
        expect(members.match(/ online +ok /g), members).toHaveLength(workers);
      });
      const log = readFileSync(join(home, 'pm2.log'), 'utf8');
      expect(log.match(/exited with code \[\d+\]/g) ?? [], log).toEqual(Array(exits).fill('exited with code [0]'));
      expect(log).not.toContain('SIGKILL');
    },
  };
}

test.each([1, 3])(
  'with -i %i, the recipe fails no request and logs nobody out, through reloads under load and a full stop',
  async (workers) => {
    const { shop, pm2, start, expectCalm } = openPm2(RECIPE.files);
    await start(workers);
    await shop.isServed();
    await shop.ask('start');
    const pids = await shop.servedBy(workers);
    for (const reloads of [1, 2]) {
      await pm2('reload', 'shop');
      pids.push(...(await shop.servedBy(workers, pids)));
      await expectCalm(workers, reloads * workers);
    }
    await shop.ask('stop');

    await pm2('kill');
    expect(await shop.ask('isServed')).toBe(false);
    await start(workers);
    await shop.isServed();
    const { users, failures } = await shop.ask('checkAll');
    expect(failures).toEqual([]);
    expect(users).toBeGreaterThan(20);
    await expectCalm(workers, 3 * workers);
  },
  TEST_MS,
);

test(
  "the production guide's server closes its node when PM2 reloads it",
  async () => {
    const [server] = blocksOf('docs/guides/production.md');
    const variables = { TABLEMESH_CLUSTER: 'shop', TABLEMESH_DISCOVERY: 'local' };
    const { pm2, start, expectCalm } = openPm2({ 'server.mjs': server }, variables);
    await start(2);
    await expectCalm(2, 0);
    await pm2('reload', 'shop');
    await expectCalm(2, 2);
  },
  TEST_MS,
);
