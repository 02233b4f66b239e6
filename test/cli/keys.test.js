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

test('a table whose keys are JSON as text keeps getting text', async () => {
  const node = await startNode();
  const table = node.table('t').set('["ann",1]', 1);
  await runJson(node, ['set', 't', '["ann",2]', '2']);
  expect([...table.keys()]).toEqual(['["ann",1]', '["ann",2]']);
  expect((await run(node, ['scan', 't'])).stdout).toContain(JSON.stringify('["ann",2]'));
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
