import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder, startNode } from '../support/nodes.js';
import { jsonLines, run, runJson } from './command.js';

test('an array key is typed and printed as JSON, and outlasts a dump and an export', async () => {
  const node = await startNode();
  const [events, file] = [node.table('events'), join(scratchFolder(), 'all.tmd')];
  events.set(['bob', 1], 'b');
  await runJson(node, ['set', 'events', '["ann", 17]', '"a"']);
  const line = { key: ['ann', 17], value: 'a' };
  expect(await runJson(node, ['scan', 'events', '--prefix', '["ann"]'])).toEqual([line]);
  expect((await run(node, ['scan', 'events'])).stdout).toMatch(/^\["ann",17\] +never +"a"$/m);
  await run(node, ['import', 'copy', '-'], { input: (await run(node, ['export', 'events'])).stdout });
  expect([...node.table('copy')]).toEqual([...events]);

  await runJson(node, ['dump', file]);
  expect(await runJson(node, ['delete', 'events', '["ann",17]'])).toEqual([{ key: line.key, deleted: true }]);
  const { stdout } = await run(node, ['diff', file, '--json']);
  expect(jsonLines(stdout)).toEqual([{ table: 'events', key: line.key, change: 'removed', before: 'a' }]);
  await runJson(node, ['restore', file, '--table', 'events', '--keys-from', '-'], { input: stdout });
  expect(await runJson(node, ['get', 'events', '["ann",17]'])).toEqual([line]);
});

test('a table whose keys are JSON as text keeps getting text, until it has an array', async () => {
  const node = await startNode();
  const table = node.table('t').set('["ann",1]', 1);
  await runJson(node, ['set', 't', '["ann",2]', '2']);
  expect([...table.keys()]).toEqual(['["ann",1]', '["ann",2]']);
  expect((await run(node, ['scan', 't'])).stdout).toContain(JSON.stringify('["ann",2]'));
  table.set(['bob', 1], 1);
  await runJson(node, ['set', 't', '["bob",2]', '2']);
  expect(table.get(['bob', 2])).toBe(2);
});

test('a prefix that is a JSON array finds the arrays and the text that begin so', async () => {
  const node = await startNode();
  const [table, file] = [node.table('t'), join(scratchFolder(), 'all.tmd')];
  table.set(['ann', 1], 1).set('["ann"]:x', 2).set(['bob', 1], 3);
  const found = await runJson(node, ['scan', 't', '--prefix', '["ann"]']);
  expect(found.map(({ value }) => value).sort()).toEqual([1, 2]);
  await runJson(node, ['dump', file]);
  table.clear();
  await runJson(node, ['restore', file, '--prefix', '["ann"]']);
  expect([...table.values()].sort()).toEqual([1, 2]);
  expect((await run(node, ['restore', file, '--key', '["zz",4]'])).stderr).toContain('no row t[["zz",4]]');
});

const MIXED = [...Array(30).keys(), '99', '["ann",7]', ['ann', 8], 'bob'];

test.each([[MIXED], [['7', '["ann",7]']]])(
  'an edited CSV export changes the rows that it came from, %#',
  async (ids) => {
    const node = await startNode();
    const table = node.table('t');
    for (const id of ids) table.set(id, { id, name: 'Ann' });
    const input = (await run(node, ['export', 't', '--format', 'csv'])).stdout.replaceAll('Ann', 'Anna');
    await runJson(node, ['import', 't', '-', '--format', 'csv', '--key', 'id'], { input });
    expect([...table]).toEqual(ids.map((id) => [id, { id, name: 'Anna' }]));
  },
);

test('the columns that a CSV export adds give the same keys and shapes in a new table', async () => {
  const node = await startNode();
  const table = node.table('t');
  for (const [at, key] of [...MIXED, '7', -1, '-1', '', ' a', '"a"', '=1'].entries())
    table.set(key, at % 2 ? 'Ann' : { key: 'other' });
  node.counters('views').add('/', 3);
  for (const [name, copy, ...args] of [
    ['t', 'copy'],
    ['views', 'views', '--type', '$value=number'],
  ]) {
    const input = (await run(node, ['export', name, '--format', 'csv'])).stdout;
    await runJson(node, ['import', copy, '-', '--format', 'csv', ...args], { input: input.replace('/,3', '/,4') });
  }
  expect([...node.table('copy')]).toEqual([...table]);
  expect(node.counters('views').get('/')).toBe(4);
});

test.each([
  ['its own column', [], {}],
  ['the field that --key names', ['--key', 'id'], {}],
  ["the table's key field", [], { key: 'id' }],
])('a CSV export of rows that hold their keys gives those keys in an empty table, by %s', async (_, args, options) => {
  const node = await startNode();
  const ids = [...MIXED, '7', -1, '["ann",8]'];
  for (const id of ids) node.table('t').set(id, { id, name: 'Ann' });
  const copy = node.table('copy', options);
  const input = (await run(node, ['export', 't', '--format', 'csv'])).stdout;
  await runJson(node, ['import', 'copy', '-', '--format', 'csv', ...args], { input });
  const cellOf = (id) => (args.length > 0 || options.key || typeof id === 'string' ? id : JSON.stringify(id));
  expect([...copy]).toEqual(ids.map((id) => [id, { id: cellOf(id), name: 'Ann' }]));
});

test('a key that was edited or added in its field wins over the added column, and has the type of the others', async () => {
  const node = await startNode();
  const args = ['-', '--format', 'csv', '--key', 'id'];
  const rows = (...ids) => ids.map((id) => [id, { id }]);
  const [known, fresh, told] = [node.table('known').set(1, { id: 1 }), node.table('fresh'), node.table('told')];
  await runJson(node, ['import', 'known', ...args], { input: '$key,id\n1,2\n,3\n' });
  expect([...known]).toEqual(rows(1, 2, 3));
  await runJson(node, ['import', 'fresh', ...args], { input: '$key,id\n1,1.0\n2,20\n,4\n' });
  expect([...fresh]).toEqual(rows(1, 20, 4));

  const input = '$key,id\n,4\n1,1\n"""7""",7\n';
  expect((await run(node, ['import', 'told', ...args], { input })).stderr).toMatch(/line 3: .* --type id=number/);
  expect(told.size).toBe(0);
  await runJson(node, ['import', 'told', ...args, '--type', 'id=number'], { input });
  expect([...told]).toEqual(rows(4, 1, 7));
});

test('an empty value, and fields named as the added columns, come back from CSV as they were', async () => {
  const node = await startNode();
  const table = node.table('t').set('empty', '').set('text', 'Ann', { ttlMs: 60_000 });
  table.set('object', { $key: 'a', $value: 'b', $expiresAt: 'c', $$key: 'd', $$other: 'e' });
  const input = (await run(node, ['export', 't', '--format', 'csv'])).stdout;
  await runJson(node, ['import', 'copy', '-', '--format', 'csv'], { input });
  expect([...node.table('copy')]).toEqual([...table]);
  expect(node.table('copy').expiresAt('text')).toBe(table.expiresAt('text'));
});

test('so do an object whose fields are all empty, and text that looks like its mark', async () => {
  const node = await startNode();
  const table = node.table('t').set('empty', '').set('blank', { name: '' }).set('ann', { name: 'Ann' });
  table.set('braces', '{}').set('quoted', "'{}");
  const input = (await run(node, ['export', 't', '--format', 'csv'])).stdout;
  await runJson(node, ['import', 'copy', '-', '--format', 'csv'], { input });
  expect([...node.table('copy')]).toEqual([...table]);
});

test.each(['number', 'json'])('a blank object is one too where the other values have the type %s', async (type) => {
  const node = await startNode();
  const table = node.table('t').set('five', 5).set('blank', { name: '' }).set('filled', { name: '' });
  const input = (await run(node, ['export', 't', '--format', 'csv'])).stdout.replace(/^(filled,.*)$/m, '$1Ann');
  await runJson(node, ['import', 'copy', '-', '--format', 'csv', '--type', `$value=${type}`], { input });
  expect([...node.table('copy')]).toEqual([...table.set('filled', { name: 'Ann' })]);
});

test('a table with only text keys gives that type to a key that was added or edited', async () => {
  const node = await startNode();
  const table = node.table('t').set('7', { id: '7' });
  await runJson(node, ['import', 't', '-', '--format', 'csv', '--key', 'id'], { input: '$key,id\n2,102\n1,1\n,7\n' });
  expect([...table.keys()]).toEqual(['7', '102', 1]);
});

test('a new table gets no guess at keys that may be edited numbers, or text of another field', async () => {
  const node = await startNode();
  const [edited, zips] = ['$key,id\n1,101\n2,102\n', '$key,id\n1,10115\n2,02134\n'];
  const command = ['import', 'copy', '-', '--format', 'csv', '--key', 'id'];
  for (const input of [edited, zips])
    expect((await run(node, command, { input })).stderr).toMatch(/differs from its \$key.*--type id=number/);
  expect(node.table('copy').size).toBe(0);
  await runJson(node, [...command, '--type', 'id=number'], { input: edited });
  expect([...node.table('copy').keys()]).toEqual([101, 102]);
});

test('scan shows an ephemeral row, and no dump or export has it', async () => {
  const node = await startNode();
  const file = join(scratchFolder(), 'all.tmd');
  node.table('t').set('ann', 1, { ephemeral: true }).set('bob', 2);
  expect((await run(node, ['scan', 't'])).stdout).toMatch(/^ann +with its node +1$/m);
  await runJson(node, ['dump', file]);
  for (const from of [[], ['--from', file]])
    expect(jsonLines((await run(node, ['export', 't', ...from])).stdout)).toEqual([{ key: 'bob', value: 2 }]);
});
