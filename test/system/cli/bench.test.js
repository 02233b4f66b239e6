import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectRefusal, run, runJson, start } from '../../cli/command.js';
import { eventually, scratchFolder, startNode } from '../../support/nodes.js';
import { startRedis } from '../sessions/redis.js';

const SLOW = { timeout: 240_000 };
const MEASURES = ['read', 'firstRead', 'batchedWrites', 'acknowledgedWrite', 'join', 'dump', 'restore', 'memory'];

function fileOf(text) {
  const path = join(scratchFolder(), 'rows.json');
  writeFileSync(path, text);
  return path;
}

test(
  "it measures a user's rows beside Redis, and leaves their cluster, their keys and their disk alone",
  SLOW,
  async () => {
    const [node, { url, client }] = [await startNode(), await startRedis()];
    await client.set('theirs', 'stays');
    await client.configSet('requirepass', 'hunter2');
    const TMPDIR = scratchFolder();
    const lines = [
      {
        key: 1,
        value: {
          at: { $date: '2030-01-31T12:00:00.000Z' },
          never: { $date: null },
          n: { $bigint: '12' },
          text: 'é'.repeat(4000),
        },
      },
    ];
    const args = [
      'bench',
      fileOf(`\ufeff${JSON.stringify(lines[0])}\r\n`),
      '--redis',
      url.replace('//', '//:hunter2@'),
    ];
    const [result] = await runJson(node, args, { env: { TMPDIR } });

    expect(Object.keys(result.tablemesh)).toEqual(MEASURES);
    expect(Object.keys(result.redis)).toEqual([...MEASURES.slice(0, 4), 'memory']);
    for (const { min, median, max } of [result.tablemesh, result.redis].flatMap(Object.values))
      expect([min > 0, min <= median, median <= max]).toEqual([true, true, true]);
    expect([result.nodes, result.rowBytes > 4000, result.differences.join()]).toEqual([
      3,
      true,
      expect.stringContaining('0 replicas'),
    ]);
    expect(JSON.stringify(result)).not.toContain('hunter2');
    expect([await client.keys('*'), readdirSync(TMPDIR), node.members().length]).toEqual([['theirs'], [], 1]);
  },
);

test('with no flags it prints a table', SLOW, async () => {
  const { code, stdout, stderr } = await run(await startNode(), ['bench']);
  expect([code, stderr]).toEqual([0, '']);
  expect(stdout).toMatch(/^3 nodes on .*100,000 rows.*An acknowledged write +[\d.,]+ µs.*Memory +[\d.]+ MiB/s);
});

test('Ctrl-C removes its keys, and later its files', SLOW, async () => {
  const [node, { url, client }] = [await startNode(), await startRedis()];
  const TMPDIR = scratchFolder();
  for (const isUnderWay of [async () => (await client.dbSize()) > 2000, () => readdirSync(TMPDIR).length > 0]) {
    const bench = start(node, ['bench', '--redis', url], { env: { TMPDIR } });
    await eventually(async () => expect(await isUnderWay()).toBe(true), 120_000);
    bench.child.kill('SIGINT');
    expect(await bench.ended).toEqual({ code: 130, stdout: '', stderr: '' });
    expect([await client.dbSize(), readdirSync(TMPDIR)]).toEqual([0, []]);
  }
});

test('it names what is wrong with a file, a flag or a server, and never a password', SLOW, async () => {
  const [node, { url, client }] = [await startNode(), await startRedis()];
  const bench = (...args) => run(node, ['bench', ...args]);
  expectRefusal(await bench(fileOf('[]')), 1, /rows.json: it holds no rows/);
  expectRefusal(await bench(fileOf('{"a":1}\n{"a":')), 1, /rows.json: .*line 2/);
  expectRefusal(await bench('--nodes', '33'), 2, /from 2 to 32/);
  expectRefusal(await bench('--peers', node.address), 2, /nodes of its own/);
  expectRefusal(await bench('--redis', ':hunter2@host'), 2, /^(?!.*hunter2).*redis:\/\//);
  expectRefusal(await bench('--redis', 'redis://:100%@127.0.0.1:1'), 2, /%25/);
  await client.aclSetUser('writer', ['on', '>word', '~*', '+@all', '-del']);
  expectRefusal(await bench('--redis', url.replace('//', '//writer:word@')), 1, /NOPERM/);
  expect(await client.dbSize()).toBe(0);
  await client.configSet('maxmemory', '5mb');
  expectRefusal(await bench('--redis', url), 1, /left of its maxmemory.*Nothing was written/);
  await client.configSet('requirepass', 'another');
  expectRefusal(await bench('--redis', url.replace('//', '//:hunter2@')), 1, /^(?!.*hunter2).*Redis at 127.*WRONGPASS/);
});
