import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Upload } from '../../dist/admin/upload.js';
import { changesOf } from '../disk/changes.js';
import { engineOf } from '../support/inside.js';
import { eventually, scratchFolder, startCluster, startNode } from '../support/nodes.js';
import { expectRefusal, run, runJson, serve, start } from './command.js';

function saved(content) {
  const file = join(scratchFolder(), 'rows.json');
  writeFileSync(file, content);
  return file;
}

function lines(count) {
  return Array.from({ length: count }, (_, id) => `${JSON.stringify({ id, text: 'x'.repeat(100) })}\n`).join('');
}

test('what export prints, import reads back with no type of value lost', async () => {
  const node = await startNode();
  let deepest = 1;
  for (let depth = 0; depth < 100; depth++) deepest = new Map([[depth, deepest]]);
  const rows = [
    ['', [-0, Number.NaN, -Infinity, 1e20, 2 ** 53, 10n ** 30n, undefined, null]],
    [1, { at: new Date(5), bytes: new Uint8Array([1]), buffer: Buffer.from('é'), set: new Set(['a']) }],
    ['1', { $date: 'a field of that name' }],
    [1e21, '\ufeff\ud800\x1b\u2028\r\n'],
    ['__proto__', JSON.parse('{"__proto__":{"$object":1}}')],
    ['deepest', deepest],
    ['longer as text than a value may be', Buffer.alloc(13 * 1024 * 1024, 1)],
  ];
  for (const [key, value] of rows) node.table('from').set(key, value);
  const { stdout } = await run(node, ['export', 'from']);
  expect(await run(node, ['import', 'to', '-'], { input: stdout })).toEqual({
    code: 0,
    stdout: '',
    stderr: 'Imported 7 rows.\n',
  });
  for (const [key, value] of rows) expect(isDeepStrictEqual(node.table('to').get(key), value), String(key)).toBe(true);
});

test('reads a pretty-printed array as Windows saves it, into every member', async () => {
  const [a, b] = await startCluster(2);
  const text =
    '\ufeff[\r\n {\r\n  "email": "zoë@example.com",\r\n  "id": 9007199254740993,\r\n  "at": {"$date": 1}\r\n }\r\n\r\n]';
  const args = ['import', 'users', saved(Buffer.from(text, 'utf16le')), '--key', 'email', '--ttl', '1h'];
  expect(await runJson(a, args)).toMatchObject([{ imported: 1 }]);
  expect(b.table('users').toArray()).toEqual([{ email: 'zoë@example.com', id: 9007199254740993n, at: { $date: 1 } }]);
  expect(b.table('users').expiresAt('zoë@example.com')).toBeGreaterThan(Date.now());
});

test('reads the encoding that --encoding names, and refuses a name that is none', async () => {
  const node = await startNode();
  const args = ['import', 't', saved(Buffer.from('{"id":"Zoë \x80"}', 'latin1')), '--key', 'id', '--encoding'];
  expectRefusal(await run(node, [...args, 'ansi']), 2, /name of an encoding/);
  await runJson(node, [...args, 'cp1252']);
  expect(node.table('t').toArray()).toEqual([{ id: 'Zoë €' }]);
});

test("the key is a tuple's position, or the field that the member opened the table with", async () => {
  const node = await startNode();
  const users = node.table('users', { key: 'email' });
  const [tuples] = await Promise.all([
    run(node, ['import', 'tuples', '-', '--key', '1'], { input: '["a",1]\n["b",1]\n["c",2]' }),
    runJson(node, ['import', 'users', '-'], { input: '{"email":"ann"}' }),
  ]);
  expect(tuples.stderr).toBe('Imported 3 rows.\n1 row repeated a key. The last row of each key won.\n');
  expect([...node.table('tuples')]).toEqual([
    [1, ['b', 1]],
    [2, ['c', 2]],
  ]);
  expect(users.get('ann')).toEqual({ email: 'ann' });
});

test.each([
  ['a bad line after many good ones', `${lines(6000)}{"id":}\n`, ['--key', 'id'], 1, /line 6001 is not valid JSON/],
  ['a missing key', '{"id":1}\n\n{"ID":2}\n', ['--key', 'id'], 1, /line 3 has no field "id"/],
  ['a legacy code page', Buffer.from('{"id":1}\n{"id":"Zoë"}', 'latin1'), ['--key', 'id'], 1, /line 2 .*Windows-1252/],
  ['a bad tag', '{"key":1,"value":1}\n{"key":2,"value":{"$date":"2030-02-30"}}', [], 1, /line 2: \$date must hold/],
  ['two types', '{"key":1,"value":1}\n{"key":2,"value":1,"type":"counters"}', [], 1, /line 2: It is of type counters/],
  ['rows with no --key', '{"id":1}', [], 2, /name the field of their key in --key/],
  ['no rows to replace a table with', '', ['--mode', 'replace'], 1, /would empty the table/],
])('refuses %s in one line, and imports nothing', async (_, content, flags, code, pattern) => {
  const node = await startNode();
  const result = await run(node, ['import', 't', saved(content), ...flags]);
  expectRefusal(result, code, pattern);
  expect(result.stderr).toMatch(/Nothing was imported\.\n$/);
  expect(node.tables()).toEqual([]);
});

test('names a missing file', async () => {
  const args = ['import', 't', join(scratchFolder(), 'missing'), '--key', 'id'];
  expectRefusal(await run(await startNode(), args), 1, /missing: there is no such file/);
});

test('a dry run, or an import that is killed half way, changes nothing', async () => {
  const node = await startNode();
  const args = ['import', 't', '-', '--key', 'id'];
  expect((await run(node, [...args, '--dry-run'], { input: lines(3) })).stdout).toBe(
    'TABLE  ADDED  CHANGED  REMOVED  SAME  SKIPPED  EXPIRED\nt          3        0        0     0        0        0\nWould import 3 rows. Nothing was changed.\n',
  );
  const { child, ended } = start(node, args);
  // A pipe holds little, so by the time it has taken all this, most has been sent on.
  child.stdin.write(lines(20_000));
  await once(child.stdin, 'drain');
  child.kill('SIGKILL');
  await ended;
  expect(node.tables()).toEqual([]);
});

test('an interrupt that trails the end of a pipe, as Ctrl-C may, changes nothing', async () => {
  const node = await startNode();
  const table = node.table('t').set('old', 1);
  const admitted = vi.spyOn(engineOf(node).mesh, 'admitted');
  const { child, ended } = start(node, ['import', 't', '-', '--key', 'id', '--mode', 'replace'], { input: lines(1) });
  // The command is held from its last request on, so that it wakes to the reply and the signal at once.
  const { append } = Upload.prototype;
  const spy = vi.spyOn(Upload.prototype, 'append').mockImplementation(function (...args) {
    child.kill('SIGSTOP');
    append.apply(this, args);
    const [[link]] = admitted.mock.calls;
    const { bytesSent } = link;
    eventually(() => expect(link.bytesSent).toBeGreaterThan(bytesSent)).then(
      () => child.kill('SIGINT') && child.kill('SIGCONT'),
    );
  });
  onTestFinished(() => spy.mockRestore());
  expect(await ended).toEqual({ code: 130, stdout: '', stderr: '' });
  expect([...table]).toEqual([['old', 1]]);
});

test.each([
  ['replace', { imported: 5, skipped: 0, expired: 0, deleted: 2, repeated: 3 }, { changed: 3, removed: 2 }, 2],
  ['overwrite', { imported: 5, skipped: 0, expired: 0, deleted: 0, repeated: 3 }, { changed: 3 }, 4],
  ['keep', { imported: 1, skipped: 4, expired: 0, deleted: 0, repeated: 0 }, { skipped: 1, same: 3 }, 4],
])('a dry run of --mode %s counts repeated keys as the import does', async (mode, totals, changes, size) => {
  const counts = { ...totals, tables: [changesOf('t', { added: 1, same: 1, ...changes })] };
  const node = await startNode();
  const table = node.table('t');
  for (const id of [1, 2, 3]) table.set(id, { id });
  const file = saved(JSON.stringify([1, 1, 1, 9, 9].map((id) => ({ id }))));
  const args = ['import', 't', file, '--key', 'id', '--mode', mode];
  expect(await runJson(node, [...args, '--dry-run'])).toEqual([{ ...counts, dryRun: true }]);
  expect(await runJson(node, args)).toEqual([{ ...counts, dryRun: false }]);
  expect(table.size).toBe(size);
});

test('a deadline in seconds is refused, and does not cost the row that it was to replace', async () => {
  const node = await startNode();
  node.table('t').set('a', 1);
  const input = JSON.stringify({ key: 'a', value: 2, expiresAt: Math.round(Date.now() / 1000) + 3600 });
  expectRefusal(
    await run(node, ['import', 't', '-', '--mode', 'replace'], { input }),
    1,
    /line 1.*seconds.*Nothing was/,
  );
  expect(node.table('t').get('a')).toBe(1);
});

test('a member refuses more rows than it has room for, and goes on', async () => {
  const server = await serve([], { NODE_OPTIONS: '--max-old-space-size=24 --max-semi-space-size=1' });
  const document = `"value":[{"$bytes":"${'x'.repeat(200_000)}"}],"type":"documents"`;
  const input = Array.from({ length: 200 }, (_, key) => `{"key":${key},${document}}\n`).join('');
  expectRefusal(await run(server, ['import', 't', '-'], { input }), 1, /free heap.*Nothing was imported/);
  expect(await runJson(server, ['tables'])).toEqual([[]]);
});
