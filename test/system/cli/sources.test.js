import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { closedAddress, expectRefusal, run, runJson } from '../../cli/command.js';
import { scratchFolder, startNode } from '../../support/nodes.js';
import { startRedis } from '../sessions/redis.js';

function saved(name, text) {
  const path = join(scratchFolder(), name);
  writeFileSync(path, text);
  return path;
}

test("a spreadsheet's file goes in and out, and one bad cell keeps all of it out", async () => {
  const node = await startNode();
  const text = '\ufeffPrices;;\r\nsku;phone;price\r\n007;+49 30;4,50\r\n;;\r\n';
  const args = ['--key', 'sku', '--type', 'price=number'];
  const bad = saved('LIST.CSV', `${text}008;;1.234\r\n`);
  expectRefusal(
    await run(node, ['import', 't', bad, ...args]),
    1,
    /line 5, column "price" may have a fraction.*Nothing was/,
  );
  expectRefusal(await run(node, ['import', 't', bad]), 2, /Name the column/);
  expectRefusal(await run(node, ['import', 't', saved('list.xlsx', 'PK'), ...args]), 1, /Save the sheet as CSV/);
  expect(node.tables()).toEqual([]);
  expect((await run(node, ['import', 't', saved('LIST.CSV', text), ...args])).stderr).toBe(
    'Imported 1 row.\nPassed over 1 line above the header.\n',
  );
  const output = join(scratchFolder(), 'out.tsv');
  await run(node, ['export', 't', '--output', output, '--bom']);
  expect(readFileSync(output, 'utf8')).toBe("\ufeffsku\tphone\tprice\n007\t'+49 30\t4.5\n");
  await runJson(node, ['import', 'copy', output, ...args]);
  for (const name of ['t', 'copy'])
    expect([...node.table(name)]).toEqual([['007', { sku: '007', phone: '+49 30', price: 4.5 }]]);
});

test("a row's deadline comes back from CSV, and is no field", async () => {
  const node = await startNode();
  const table = node.table('t').set('a', { id: 'a' }, { ttlMs: 600_000 }).set('b', { id: 'b' });
  const input = (await run(node, ['export', 't', '--format', 'csv'])).stdout;
  await runJson(node, ['import', 'copy', '-', '--format', 'csv', '--key', 'id'], { input });
  const [copied, held] = [node.table('copy'), table].map((one) =>
    Array.from(one, ([key, row]) => [row, one.expiresAt(key)]),
  );
  expect(copied).toEqual(held);
});

test('--key takes a path, unless a field has that very name', async () => {
  const node = await startNode();
  const input = '{"user":{"ids":["a"]}}\n{"user.ids.0":"b","user":{"ids":["c"]}}\n';
  await runJson(node, ['import', 't', '-', '--key', 'user.ids.0'], { input });
  expect([...node.table('t').keys()]).toEqual(['a', 'b']);
});

test("mongoexport's rows are keyed by their ids, with dates and integers, relaxed or canonical", async () => {
  const node = await startNode();
  const id = '65a0c0ffee0123456789abcd';
  const documents = [
    {
      _id: { $oid: id },
      at: { $date: '2030-01-31T12:00:00Z' },
      n: { $numberLong: '9007199254740993' },
      price: { $numberDecimal: '0.10' },
    },
    {
      _id: { $numberInt: '7' },
      list: [{ $date: { $numberLong: '-1000' } }, { $numberDouble: '-Infinity' }, { $numberLong: '5' }],
    },
    {
      _id: { $binary: { base64: Buffer.alloc(16, 171).toString('base64'), subType: '04' } },
      raw: { $binary: { base64: 'AQI=', subType: '00' } },
    },
    { _id: { $numberLong: '9007199254740993' }, seen: { $timestamp: { t: 1, i: 2 } } },
  ];
  const file = saved('orders.json', documents.map((one) => JSON.stringify(one)).join('\n'));
  expectRefusal(await run(node, ['import', 't', file, '--key', '_id']), 1, /give --format mongo/);
  await runJson(node, ['import', 't', file, '--format', 'mongo']);
  const uuid = 'abababab-abab-abab-abab-abababababab';
  expect([...node.table('t')]).toEqual([
    [id, { _id: id, at: new Date('2030-01-31T12:00:00Z'), n: 9007199254740993n, price: '0.10' }],
    [7, { _id: 7, list: [new Date(-1000), -Infinity, 5] }],
    [uuid, { _id: uuid, raw: Buffer.of(1, 2) }],
    ['9007199254740993', { _id: 9007199254740993n, seen: { $timestamp: { t: 1, i: 2 } } }],
  ]);
});

test("Redis's strings and hashes come with their TTLs, for a user who may only read", async () => {
  const [node, { url, client }] = [await startNode(), await startRedis()];
  const wide = Object.fromEntries(Array.from({ length: 3000 }, (_, at) => [`field ${at}`, String(at)]));
  await Promise.all([
    client.sendCommand([
      'ACL',
      'SETUSER',
      'reader',
      'on',
      '>hunter2',
      '~*',
      '+scan',
      '+type',
      '+pttl',
      '+get',
      '+hscan',
    ]),
    ...Array.from({ length: 2000 }, (_, at) => client.set(`user:${at}`, `é${at}`)),
    client.set('user:brief', '007', { PX: 600_000 }),
    client.set('user:bytes', Buffer.of(255, 0)),
    client.hSet('user:hash', { name: 'Ann', age: '7' }),
    client.hSet('user:wide', wide),
    client.rPush('user:list', 'x'),
    client.sAdd('user:set', 'x'),
    client.set('other', 'x'),
  ]);
  const args = ['import', 'users', url.replace('//', '//reader@'), '--match', 'user:*', '--type', 'age=number'];
  expect(await runJson(node, args, { env: { REDISCLI_AUTH: 'hunter2' } })).toMatchObject([
    { imported: 2004, otherTypes: { list: 1, set: 1 } },
  ]);
  const users = node.table('users');
  expect(['1999', 'brief', 'bytes', 'hash', 'wide'].map((name) => users.get(`user:${name}`))).toEqual([
    'é1999',
    '007',
    Buffer.of(255, 0),
    { name: 'Ann', age: 7 },
    wide,
  ]);
  expect(users.expiresAt('user:hash')).toBeUndefined();
  expect(Math.abs(users.expiresAt('user:brief') - (await client.pExpireTime('user:brief')))).toBeLessThan(5000);
});

test('no failure prints the password of Redis, or imports a row', async () => {
  const [node, { url, client }] = [await startNode(), await startRedis()];
  const address = url.slice('redis://'.length);
  await Promise.all([client.set('good', '1'), client.set(Buffer.of(255), '1')]);
  const failures = [
    [`redis://nobody:hunter2@${address}`, 1, /Cannot use Redis at 127.*WRONGPASS/],
    [`redis://:hunter2@${await closedAddress()}`, 1, /Cannot use Redis at 127/],
    [`redis:/:hunter2@${address}`, 2, /Give Redis as/],
    [`reddis://:hunter2@${address}`, 2, /Give Redis as/],
    [`redis://127.0.0.1:1#hunter2@${address}`, 2, /write # as %23/],
    [`${url}?db=2`, 2, /Give Redis as/],
    [url, 1, /A key is not UTF-8 text.*Nothing was imported/],
  ];
  for (const [source, code, pattern] of failures) {
    const result = await run(node, ['import', 't', source]);
    expectRefusal(result, code, pattern);
    expect(result.stderr).not.toContain('hunter2');
  }
  expectRefusal(
    await run(node, ['import', 't', url, '--match', 'good', '--type', 'valeu=json']),
    1,
    /No row has "valeu"/,
  );
  await client.configSet('requirepass', 'hunter2');
  expectRefusal(await run(node, ['import', 't', url]), 1, /REDISCLI_AUTH/);
  expect(node.tables()).toEqual([]);
});
