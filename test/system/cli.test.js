import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Atomic } from 'tablemesh/atomic';
import { expect, onTestFinished, test } from 'vitest';
import { environment, MAIN } from '../cli/command.js';
import { ROOT } from '../package/manifest.js';
import { filesOf, linkedProject } from '../support/guide.js';
import { hostOf } from '../support/inside.js';
import { startNetwork } from '../support/network.js';
import { eventually, scratchFolder, startNode } from '../support/nodes.js';

const execute = promisify(execFile);
const TABLEMESH = '"$NODE" "$MAIN"';

/** Runs a shell script in a terminal of its own, against `node`. */
async function inTerminal(node, script) {
  const folder = scratchFolder();
  const env = environment({ TABLEMESH_PEERS: node.address, NODE: process.execPath, MAIN, LANG: 'C.UTF-8' });
  const tmux = async (...args) =>
    (await execute('tmux', ['-f', '/dev/null', '-S', join(folder, 'tmux'), ...args], { env, cwd: folder })).stdout;
  await tmux('new-session', '-d', '-x', '100', '-y', '30', 'sh', '-c', `trap : INT; ${script}; echo "exit $?"; cat`);
  onTestFinished(() => tmux('kill-server'));
  const screen = async () => (await tmux('capture-pane', '-p')).trimEnd();
  const shows = (pattern) => eventually(async () => expect(await screen()).toMatch(pattern));
  return { folder, tmux, screen, shows };
}

test('long work shows a bar on a terminal, and leaves only its result', async () => {
  const node = await startNode();
  const script = `mkfifo gate; (echo '{"id":1}'; cat gate) | ${TABLEMESH} import t - --key id`;
  const { folder, shows } = await inTerminal(node, script);
  await shows(/^Reading 1 row$/);

  // The member's flush is held up, so that the bar stays for as long as it takes to see it.
  const { waits } = hostOf(node);
  const flush = waits.flush.bind(waits);
  let release;
  const held = new Promise((resolve) => {
    release = resolve;
  });
  waits.flush = (options) => held.then(() => flush(options));
  await execute('sh', ['-c', `echo '{"id":2}' > gate`], { cwd: folder });
  await shows(/^Writing \[#{24}\] 100% 2 rows$/);
  release();
  await shows(/^Imported 2 rows\.\nexit 0$/);
});

test('Ctrl-C clears the bar, and the import has changed nothing', async () => {
  const node = await startNode();
  const { tmux, shows } = await inTerminal(node, `(echo '{"id":1}'; cat) | ${TABLEMESH} import t - --key id`);
  await shows(/^Reading 1 row$/);
  await tmux('send-keys', 'C-c');
  await shows(/^exit 130$/);
  expect(node.tables()).toEqual([]);
});

test('recover asks on a terminal, and goes on only for a yes to the nodes that it named', async () => {
  const network = await startNetwork(4, { downAfterMs: 1000 });
  const [a, b, c, d] = network.nodes;
  const atomic = new Atomic(a);
  await atomic.lock('report', () => {});
  await eventually(() => expect(a.health().consensus.voters).toHaveLength(4));
  network.cut([c, d]);
  await eventually(() => expect(a.health().consensus.missing).toHaveLength(2));
  const { tmux, shows } = await inTerminal(a, `for i in 1 2 3 4; do ${TABLEMESH} recover; echo "$i: $?"; done`);
  const answer = async (missing, key) => {
    await shows(new RegExp(`Missing: ${missing}\\.\n(.*\n){3}Go on without them\\? \\[y/N\\]$`));
    await key();
  };
  await answer('c, d', () => tmux('send-keys', 'Enter'));
  await shows(/Nothing was changed\.\n1: 1\n/);
  await answer('c, d', () => tmux('send-keys', 'C-c'));
  await shows(/2: 130\n/);
  await answer('c, d', async () => {
    network.cut(b);
    await eventually(() => expect(a.health().consensus.missing).toContain('b'));
    await tmux('send-keys', 'y', 'Enter');
  });
  await shows(/gone missing meanwhile: "b"\..*\n3: 1\n/s);
  expect(a.health().consensus.leader).toBeUndefined();
  await answer('b, c, d', () => tmux('send-keys', 'y', 'Enter'));
  await shows(/Recovered without b, c, d\. The leader is a\.\n4: 0\n/);
  expect(await atomic.lock('report', () => 'ran')).toBe('ran');
});

test('clear and drop ask on a terminal, and go on only for a yes', async () => {
  const node = await startNode();
  const table = node.table('t').set('k', 1);
  const { tmux, shows } = await inTerminal(node, `${TABLEMESH} drop t; ${TABLEMESH} clear t`);
  await shows(/^Remove t \(1 row\) in cluster default\? \[y\/N\]$/);
  await tmux('send-keys', 'Enter');
  await shows(/Nothing was changed\.\nDelete every row of t \(1 row\) .*\]$/);
  expect(table.size).toBe(1);
  await tmux('send-keys', 'y', 'Enter');
  await shows(/Cleared t, which had 1 row\.\nexit 0$/);
  expect(node.tables()).toEqual([{ name: 't', type: 'table', size: 0 }]);
});

test('a terminal obeys nothing in a name, a key or a value', async () => {
  const wipe = '\x1b[2J\x9b2J\r';
  const shown = '\\u001b[2J\\u009b2J';
  const node = await startNode({ name: `n${wipe}` });
  node.table(`t${wipe}`);
  node
    .table('t')
    .set(`k${wipe}k`, { [wipe]: wipe })
    .set('東京', 1);
  const commands = ['tables', 'status', 'scan t', 'export t', 'export t --format csv', 'get missing k'].map(
    (args) => `${TABLEMESH} ${args}`,
  );
  const { screen, shows } = await inTerminal(node, `echo first; ${commands.join('; ')}`);
  await shows(/exit 1$/);
  const text = await screen();
  expect(text).toMatch(/^first\n/);
  for (const start of ['\nt', '\nn', '\n"k', '{"', ':"', '"key":"k', '"t']) expect(text).toContain(start + shown);
});

test('with no address at all, serve and the other commands meet, in a network of their own', async () => {
  const home = scratchFolder();
  const script = `ip link set lo up
    mkfifo ready; ${TABLEMESH} serve --name beacon > ready & server=$!
    head -n 1 ready
    ${TABLEMESH} set flags beta true && ${TABLEMESH} get flags beta
    kill $server; wait $server`;
  const env = environment({ TABLEMESH_SECRET: '', HOME: home, NODE: process.execPath, MAIN });
  const { stdout, stderr } = await execute('unshare', ['--net', 'sh', '-ec', script], { env, cwd: home });
  expect(stdout).toBe('beacon serves cluster default on 127.0.0.1:4370\ntrue\n');
  const secretFile = join(home, '.tablemesh/secret');
  expect(stderr).not.toContain(readFileSync(secretFile, 'utf8').trim());
});

test("beside the README's demo, in a network of their own, status names the flags that find it", async () => {
  const project = linkedProject(filesOf('README.md'));
  const [, flags] = /`npx tablemesh dashboard (.*?)`/.exec(readFileSync(join(ROOT, 'README.md'), 'utf8'));
  const script = `ip link set lo up
    "$NODE" demo.mjs > demo.log & demo=$!
    trap 'kill $demo' EXIT
    until ls .tablemesh/nodes/*.json > /dev/null 2>&1; do kill -0 $demo; sleep 0.05; done
    ${TABLEMESH} status || echo "exit $?"
    ${TABLEMESH} status ${flags} > /dev/null
    ${TABLEMESH} get users user-$demo ${flags}`;
  const env = environment({ TABLEMESH_SECRET: '', HOME: project, NODE: process.execPath, MAIN });
  const { stdout, stderr } = await execute('unshare', ['--net', 'sh', '-ec', script], { env, cwd: project });
  expect(stderr).toMatch(
    /^tablemesh: No cluster answers at 127.0.0.1:4370 .* give --discovery local, and --cluster .*\n$/,
  );
  expect(stdout).toMatch(/^exit 1\n.*loggedInAt/s);
});
