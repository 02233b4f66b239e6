import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, onTestFinished, test } from 'vitest';
import { eventually } from '../../support/nodes.js';

const MAIN = fileURLToPath(new URL('../../../examples/demo/main.js', import.meta.url));

/** Runs the built demo as `npm start` would from a folder that holds `file` as rows.json. */
async function demo({ args = [], file, env, signal } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'tablemesh-demo-test-'));
  const temporary = join(folder, 'tmp');
  mkdirSync(temporary);
  if (file !== undefined) writeFileSync(join(folder, 'rows.json'), file);
  const child = spawn(process.execPath, [MAIN, ...args], {
    env: { ...process.env, INIT_CWD: folder, TMPDIR: temporary, TEMP: temporary, ...env },
  });
  onTestFinished(() => {
    child.kill('SIGKILL');
    rmSync(folder, { recursive: true, force: true });
  });

  let stdout = '';
  let stderr = '';
  child.stdout.setEncoding('utf8').on('data', (text) => {
    stdout += text;
    if (signal && !child.killed && stdout.includes('node c is')) child.kill(signal);
  });
  child.stderr.setEncoding('utf8').on('data', (text) => {
    stderr += text;
  });
  // The nodes inherit these pipes, so 'close' comes only once every one of them has ended too.
  const [code] = await once(child, 'close');
  return { code, stdout, stderr, leftovers: readdirSync(temporary) };
}

const CLEAN = { code: 0, stderr: '', leftovers: [] };
const withKey = (key) => ['rows.json', '--key', key];

/** An environment in which one node's answers to one command pass through `change`, which may return a promise. */
function tampering(name, command, change) {
  const source = `
    if (process.send) {
      const send = process.send.bind(process);
      const change = ${change};
      let name, command;
      const emit = process.emit.bind(process);
      process.emit = (event, message, ...rest) => {
        if (event === 'message') {
          command = message.command;
          name ??= message.args[0].name;
        }
        return emit(event, message, ...rest);
      };
      process.send = (reply, done) =>
        name === '${name}' && command === '${command}'
          ? Promise.resolve(change(reply.result)).then((result) => send({ result }, done))
          : send(reply, done);
    }`;
  return { NODE_OPTIONS: `--import=data:text/javascript;base64,${Buffer.from(source).toString('base64')}` };
}

test('shares 1,000 logins among real processes, whatever TABLEMESH_ variables are set', async () => {
  const result = await demo({ env: { TABLEMESH_PEERS: 'not an address', TABLEMESH_EXPECTED_NODES: 'many' } });
  expect(result).toMatchObject(CLEAN);
  for (const claim of [
    'share 1,000 logins',
    'found on b by email',
    'found on c by uuid',
    'a is killed',
    'd joins with 100 logins of its own; b, c and d agree on 1,101 logins',
    'restores the same 1,101 logins',
    'All 9 checks passed',
  ]) {
    expect(result.stdout).toContain(claim);
  }
  expect(new Set(result.stdout.match(/process \d+/g)).size).toBe(5);
});

describe("a user's rows", () => {
  test.each([
    ['one row with only a key', '{"id":""}', 'id', /share 1 row,/],
    ['tuples', '[{"n":1},"a",7]\n[{"n":2},"b",7]\n', '1', /share 2 rows.*by position 1.*by position 2/s],
    [
      'repeated keys',
      '{"id":1}\n{"id":"1"}\n{"id":1,"n":2}',
      'id',
      /1 row repeated a key, first on line 3.*share 2 rows/s,
    ],
    ['control characters', '{"id":1,"\\u001b[2J":"x"}', 'id', /by \\u001b\[2J/],
    [
      'UTF-16 with a large integer and __proto__',
      Buffer.from('\ufeff[\r\n{"id":"é","n":12345678901234567890,"__proto__":{"a":-0}}\r\n]', 'utf16le'),
      'id',
      /share 1 row,/,
    ],
  ])('%s', async (_, file, key, output) => {
    const result = await demo({ args: withKey(key), file });
    expect(result).toMatchObject(CLEAN);
    expect(result.stdout).toMatch(output);
    expect(result.stdout).toMatch(/All \d checks passed/);
  });

  test.each([
    [withKey('id'), undefined, 1, /no such file/],
    [withKey('id'), '[]', 1, /holds no rows/],
    [withKey('id'), '{"id":1}\n{"name":2}', 1, /line 2 has no field "id"/],
    [['rows.json'], '{"id":1}', 2, /Name the key field/],
    [['rows.json', '--key'], '{"id":1}', 2, /--key needs/],
    [['--key', 'id'], undefined, 2, /Name one file/],
    [['--kye', 'id'], undefined, 2, /Unknown option "kye"/],
  ])('%j with %j ends in one line and exit code %i', async (args, file, code, message) => {
    const result = await demo({ args, file });
    expect(result).toMatchObject({ code, stdout: '', stderr: expect.stringMatching(/^.+\n$/) });
    expect(result.stderr).toMatch(message);
  });
});

describe('a check fails, and nothing is left behind, when', () => {
  const alterOne = (entries) => entries.map(([key, row], index) => [key, index ? row : { ...row, token: 'x' }]);

  test.each([
    [
      'a replica holds a changed row',
      'c',
      'entries',
      alterOne,
      /FAILED: a, b and c share.*on c: 0 missing, 1 different/,
    ],
    ['a lookup gives a changed row', 'b', 'get', (row) => ({ ...row, token: 'x' }), /FAILED: .*by email/],
    ['the index finds nothing', 'c', 'match', () => [], /FAILED: .*by uuid.*1 missing/],
    ['the joiner lacks a row', 'd', 'entries', (entries) => entries.slice(1), /FAILED: d joins.*1 missing/],
    ['a restored row differs', 'e', 'entries', alterOne, /FAILED: e starts.*1 different/],
    ['a node dies', 'b', 'insert', () => process.exit(7), /FAILED: .*Node b .*exit code 7/],
  ])('%s', async (_, name, command, change, message) => {
    const result = await demo({ env: tampering(name, command, change) });
    expect(result).toMatchObject({ code: 1, leftovers: [] });
    expect(result.stderr).toMatch(message);
    expect(result.stdout).not.toContain('checks passed');
  });
});

describe.skipIf(process.platform === 'win32')('no node outlives a demo that is', () => {
  // One answer never comes, so the demo cannot finish before the signal reaches it.
  const env = tampering('c', 'entries', () => new Promise(() => {}));

  test('interrupted', async () => {
    const result = await demo({ env, signal: 'SIGINT' });
    expect(result).toMatchObject({ code: 130, leftovers: [] });
    expect(result.stderr).toContain('Stopped by SIGINT.');
  });

  test('killed', async () => {
    const result = await demo({ env, signal: 'SIGKILL' });
    expect(result.code).toBeNull();
    expect(result.stdout).toContain('node c is');
  });
});

test('with --dashboard it keeps a cluster running, whose link answers, until it is interrupted', async () => {
  const child = spawn(process.execPath, [MAIN, '--dashboard'], { stdio: ['ignore', 'pipe', 'ignore'] });
  onTestFinished(() => child.kill('SIGINT'));
  const closed = once(child, 'close');
  let stdout = '';
  child.stdout.on('data', (text) => {
    stdout += text;
  });
  const url = await eventually(() => /Open (\S+) /.exec(stdout)[1], 100_000);
  const { members } = await (await fetch(`${url}&ask=cluster`)).json();
  expect(members.map(({ name }) => name)).toEqual(['web-1', 'web-2', 'web-3', 'worker-1']);
  child.kill('SIGINT');
  expect((await closed)[0]).toBe(130);
  await eventually(() => expect(fetch(url)).rejects.toThrow());
}, 120_000);
