import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { FIELDS } from '../../dist/admin/protocol.js';
import { parseDuration } from '../../dist/cli/flags.js';
import { createProgram } from '../../dist/cli/program.js';
import { SECRET, scratchFolder, startNode } from '../support/nodes.js';
import { closedAddress, expectRefusal, run, runJson, silentAddress } from './command.js';

const COMMANDS =
  'serve status recover dashboard tables get set delete clear drop scan watch dump diff restore inspect export import bench'.split(
    ' ',
  );

test('prints its version and its help, and exits with 2 when given no command', async () => {
  const nowhere = await closedAddress();
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  const [versioned, help, bare] = await Promise.all([['--version'], ['--help'], []].map((args) => run(nowhere, args)));
  expect(versioned).toEqual({ code: 0, stdout: `${version}\n`, stderr: '' });
  expect(help).toMatchObject({ code: 0, stderr: '' });
  for (const name of COMMANDS) expect(help.stdout).toMatch(new RegExp(`^  ${name} `, 'm'));
  expect(bare).toEqual({ code: 2, stdout: '', stderr: help.stdout });
});

test("each command's help has an example of it, and the manual has each of its flags", () => {
  const manual = readFileSync(new URL('../../docs/reference/cli.md', import.meta.url), 'utf8');
  const program = createProgram();
  expect(program.commands.map((command) => command.name())).toEqual(COMMANDS);
  for (const command of program.commands) {
    let help = '';
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
    expect(help).toMatch(new RegExp(`Examples:\n  tablemesh ${command.name()}`));
    for (const { long } of [...program.options, ...command.options]) expect(manual).toContain(`\`${long}`);
  }
});

test.each([
  [['tabels'], /unknown command 'tabels'\. Did you mean tables\?/],
  [['get', 'users'], /missing required argument 'key'/],
  [['tables', '--peers', 'no-port'], /a host and a port/],
  [['set', 'users', 'ann', '1', '--ttl', '10'], /with a unit/],
  [['set', 'users', 'ann', '{password:"hunter2"}'], /^(?!.*hunter2).*not valid JSON/],
  [['serve', '--recover', 'always'], /manual.*auto/],
  [['restore', 'file', '--mode', 'merge'], /keep, overwrite, replace/],
  [['tables', '--secret=hunter2'], /^(?!.*hunter2).*--secret-file/],
])('%j is wrong usage', async (args, pattern) => {
  expectRefusal(await run(await closedAddress(), args), 2, pattern);
});

test('a time takes any of the units', () => {
  expect(['250ms', '1.5s', '10m', '1h30m', '7d'].map(parseDuration)).toEqual([
    250, 1500, 600_000, 5_400_000, 604_800_000,
  ]);
  for (const bad of ['', '0s', '-1s', '10', '1w', 'm', '1 s']) expect(() => parseDuration(bad)).toThrow(/with a unit/);
});

test('says that there is no cluster where nothing listens, or nothing answers', async () => {
  const [closed, silent] = [await closedAddress(), await silentAddress()];
  const [refused, ignored] = await Promise.all([
    run(closed, ['status']),
    run(silent, ['status', '--timeout', '300ms']),
  ]);
  expectRefusal(refused, 1, `No cluster answers at ${closed} (nothing listens there). Name a live member in --peers`);
  expectRefusal(ignored, 1, `No cluster answers at ${silent} (no answer)`);
});

test('names a wrong secret, a missing one and a wrong cluster', async () => {
  const node = await startNode({ cluster: 'shop' });
  const [wrong, none, other] = await Promise.all([
    run(node, ['tables'], { env: { TABLEMESH_SECRET: 'not the secret of this cluster' } }),
    run(node, ['tables'], { env: { TABLEMESH_SECRET: '', HOME: scratchFolder() } }),
    run(node, ['tables']),
  ]);
  expectRefusal(wrong, 1, /refused the secret.*TABLEMESH_SECRET/);
  expectRefusal(none, 1, /needs a secret.*--secret-file/);
  expectRefusal(other, 1, /is in cluster "shop", not "default".*--cluster/);
});

test('flags beat variables, a dead peer is passed over, and a secret file may be saved by Windows', async () => {
  const node = await startNode({ cluster: 'shop' });
  const file = join(scratchFolder(), 'secret');
  writeFileSync(file, `\ufeffthe secret that comes next\r\n${SECRET}\r\n`, 'utf16le');
  const args = [
    '--peers',
    `${await closedAddress()},${node.address}`,
    'tables',
    '--cluster',
    'shop',
    '--secret-file',
    file,
  ];
  const env = { TABLEMESH_CLUSTER: 'other', TABLEMESH_SECRET: 'not the secret of this cluster' };
  expect(await runJson(await closedAddress(), args, { env })).toEqual([[]]);
  expectRefusal(await run(node, ['tables', '--secret-file', `${file}.missing`]), 1, /secret file .*no such file/);
});

test.each([
  ['a space after it, as echo leaves on Windows', `${SECRET} \r\n`, SECRET],
  ['an indent', `\t${SECRET}\n`, SECRET],
  ['lines that end in CR alone', `the secret that comes next\r${SECRET}\r`, SECRET],
  ['a space that the members have too', `${SECRET} \n`, `${SECRET} `],
])('takes a secret file with %s', async (_, text, secret) => {
  const node = await startNode({ secret });
  const file = join(scratchFolder(), 'secret');
  writeFileSync(file, text);
  expect(await runJson(node, ['tables', '--secret-file', file], { env: { TABLEMESH_SECRET: '' } })).toEqual([[]]);
});

test('a member that lacks a field is called too old, and a bad request is not blamed on it', async () => {
  const node = await startNode();
  node.table('t').set(1, 1);
  const { read } = FIELDS;
  FIELDS.read = [{}];
  onTestFinished(() => Object.assign(FIELDS, { read }));
  const tooMany = ['dump', join(scratchFolder(), 'dump'), ...Array(1001).fill('--table=t')];
  const [old, bad] = await Promise.all([run(node, ['scan', 't']), run(node, tooMany)]);
  expectRefusal(old, 1, /too old for this command/);
  expectRefusal(bad, 2, /tables must be/);
});

test('names a secret file whose encoding it cannot read', async () => {
  const file = join(scratchFolder(), 'secret');
  writeFileSync(file, Buffer.from([...SECRET].flatMap((letter) => [letter.charCodeAt(0), 0, 0, 0])));
  const result = await run(await closedAddress(), ['tables', '--secret-file', file]);
  expectRefusal(result, 1, /secret file \S+secret: it is UTF-32/);
});

test("a command in a server's container is no member, and takes neither its name, its port nor its folder", async () => {
  const dataDir = scratchFolder();
  const node = await startNode({ name: 'web', dataDir, expectedNodes: 2 });
  const events = [];
  node.on('nodeup', (member) => events.push(member)).on('nodedown', (member) => events.push(member));
  const env = { TABLEMESH_NAME: 'web', TABLEMESH_LISTEN: node.address, TABLEMESH_DATA_DIR: dataDir };
  expect(await run(node, ['set', 'flags', 'beta', 'true'], { env })).toEqual({ code: 0, stdout: '', stderr: '' });
  expect(node.table('flags').get('beta')).toBe(true);
  expect(events).toEqual([]);
  expect(node.members()).toHaveLength(1);
});
