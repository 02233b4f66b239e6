import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { expect, test } from 'vitest';
import { eventually, scratchFolder } from '../support/nodes.js';
import { loneHost } from './discovery-lan.js';
import { VERSIONS } from './release/members.js';

const SCRIPT = `
  import { createNode } from 'tablemesh';
  const node = createNode({ cluster: 'default', discovery: 'local' });
  await node.ready();
  const report = () => console.log(JSON.stringify({ members: node.members().length, status: node.health().status }));
  report();
  node.on('nodeup', report);`;

/** A ready node of that version, on a host of that name. `reports` gains one for each node that it meets. */
async function start(host, HOME, version, name) {
  const command = ['--uts', 'sh', '-c', 'hostname "$0" && exec "$@"', name, process.execPath];
  const options = {
    cwd: VERSIONS[version],
    env: { PATH: process.env.PATH, HOME },
    stdio: ['ignore', 'pipe', 'inherit'],
  };
  const child = host.spawn([...command, '--input-type=module', '-e', SCRIPT], options);
  const reports = [];
  await once(
    createInterface(child.stdout).on('line', (line) => reports.push(JSON.parse(line))),
    'line',
  );
  return { reports, rename: (to) => execFileSync('nsenter', ['--uts', `--target=${child.pid}`, 'hostname', to]) };
}

const JOINED = [{ members: 2, status: 'ok' }];

test.each([
  ['present', 'at-home', 'present', 'at-work'],
  ['released', 'laptop', 'present', 'laptop'],
  ['present', 'laptop', 'released', 'laptop'],
])('a %s node on %s is joined by a %s one on %s, which is the same host', async (version, name, ...later) => {
  const [host, home] = [loneHost(), scratchFolder()];
  await start(host, home, version, name);
  expect((await start(host, home, ...later)).reports).toEqual(JOINED);
});

test("a node's card follows its host's name, so a released node that starts later joins it", async () => {
  const [host, home] = [loneHost(), scratchFolder()];
  const cards = () => readdirSync(join(home, '.tablemesh/nodes'));
  const first = await start(host, home, 'present', 'at-home');
  const [before] = cards();
  first.rename('at-work');
  await eventually(() => expect(cards()).toEqual([expect.not.stringContaining(before)]));
  expect((await start(host, home, 'released', 'at-work')).reports).toEqual(JOINED);
});

test("hosts that share a home folder neither wait for each other's nodes nor remove their cards", async () => {
  const home = scratchFolder();
  await start(loneHost(), home, 'present', 'one');
  expect((await start(loneHost(), home, 'present', 'two')).reports).toEqual([{ members: 1, status: 'ok' }]);
  expect(readdirSync(join(home, '.tablemesh/nodes')).filter((name) => name.endsWith('.json'))).toHaveLength(2);
});
