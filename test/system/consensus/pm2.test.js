import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { installFrameworks } from '../stacks/frameworks.js';
import { INSTALL_MS } from '../stacks/project.js';
import { APP, Site } from './hosts.js';
import { Journal } from './journal.js';

const LOCAL = { cluster: 'shop', discovery: 'local' };
const SHARED = { ...LOCAL, dataDir: './data', shareDataDir: true };
let command;

beforeAll(async () => {
  command = join(await installFrameworks(), 'node_modules/.bin/pm2');
}, INSTALL_MS);

test.each([
  ['shareDataDir and the handler of the recipe', SHARED, 'closes'],
  ['shareDataDir and no handler', SHARED, undefined],
  ['no folder and the handler of the recipe', LOCAL, 'closes'],
  ['no folder and no handler', LOCAL, undefined],
])('with %s, calls go on through reload, scale and restart all', { timeout: 300_000 }, async (_, options, handler) => {
  const [journal, host] = [new Journal(), await new Site().add('host')];
  const env = {
    APP: JSON.stringify({ options, handler, journal: journal.file, port: 3000 }),
    PM2_DISCRETE_MODE: 'true',
    PM2_DISABLE_VERSION_CHECK: 'true',
  };
  const pm2 = async (...args) => {
    const program = host.spawn([process.execPath, command, ...args], { env });
    expect(await program.ended, program.output).toBe(0);
  };
  await pm2('start', APP, '--name', 'shop', '-i', '3', '--listen-timeout', '60000', '--kill-timeout', '20000');
  const old = await journal.served(3);
  await pm2('reload', 'shop');
  await journal.served(3, old);
  for (const count of [1, 4, 2]) {
    await pm2('scale', 'shop', String(count));
    old.push(...(await journal.served(count)));
  }
  journal.expectExact();

  for (const count of [2, 3]) {
    if (count > 2) await pm2('scale', 'shop', String(count));
    old.push(...(await journal.served(count)));
    await pm2('restart', 'all');
    await journal.served(count, old);
  }
  // PM2 stops two workers at once, so without a folder the count may begin again.
  if (options.dataDir) journal.expectExact();
  else journal.expectExclusive();
});
