import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect, createServer as createHttp2Server } from 'node:http2';
import { gzipSync } from 'node:zlib';
import express from 'express';
import { Atomic } from 'tablemesh/atomic';
import { Beacon } from 'tablemesh/beacon';
import { connect as connectClient } from 'tablemesh/client';
import { Config } from 'tablemesh/config';
import { dashboard } from 'tablemesh/dashboard';
import { SessionStore } from 'tablemesh/koa-session';
import { Services } from 'tablemesh/services';
import { Tasks } from 'tablemesh/tasks';
import { expect, onTestFinished, test, vi } from 'vitest';
import { hold } from '../coordination/atomic/nodes.js';
import { settled } from '../support/cache-nodes.js';
import { serve } from '../support/http-server.js';
import { eventually, openNode, SECRET, startCluster } from '../support/nodes.js';
import { ask, follow } from './asking.js';

const mount = async (node, options) =>
  `${await serve(express().use('/admin/mesh', dashboard({ node, ...options })))}/admin/mesh`;
const rowsOf = (table, type = 'table') => ({ table, type, find: '', limit: 100 });

test('the page is one small answer under any path, which allows only its own code, and only reads', async () => {
  const node = openNode();
  for (const url of [await mount(node), `${await serve(createServer(dashboard({ node })))}/any/path/?own=1`]) {
    const response = await fetch(url);
    const html = await response.text();
    expect(gzipSync(html).length).toBeLessThan(150_000);
    expect(html).not.toMatch(/(src|href)="(?!data:)/);
    expect(response.headers.get('content-security-policy')).toMatch(/^default-src 'none'; script-src 'sha256-[^ ]+'; /);
    expect((await ask(url, 'cluster')).members).toMatchObject([{ name: node.name, state: 'ok' }]);
    expect((await fetch(url, { method: 'POST' })).status).toBe(405);
  }
  expect(() => dashboard({})).toThrow('node must be');
  expect(() => dashboard({ node, reveal: 'no' })).toThrow('reveal');
});

test("it shows every member with its links, a cache's reads on all of them, and a member that left", async () => {
  const [a, b, c] = await startCluster(3, { expectedNodes: 3 });
  a.cache('pages').set('home', 'text');
  await settled(a, b, c);
  for (const node of [a, b, c]) node.cache('pages').get(node === c ? 'absent' : 'home');
  const url = await mount(b);
  await eventually(async () => {
    const { via, members, tables } = await ask(url, 'cluster');
    expect([
      via,
      ...members.map(({ links }) =>
        links
          .map(({ to }) => to)
          .sort()
          .join(''),
      ),
    ]).toEqual(['b', 'bc', 'ac', 'ab']);
    expect(members.map(({ totals }) => totals.writes)).toEqual([1, 0, 0]);
    expect(tables).toEqual([
      {
        table: 'pages',
        type: 'cache',
        countsHits: true,
        rows: 1,
        bytes: b.stats().tables[0].memoryBytes,
        hits: 2,
        misses: 1,
      },
    ]);
  });
  await c.close();
  const degraded = { state: 'degraded', problems: ['peers: 2 of 3 expected nodes are online.'] };
  await eventually(async () =>
    expect((await ask(url, 'cluster')).members).toMatchObject([degraded, degraded, { state: 'offline' }]),
  );
});

test('pages give each row once, though each is asked of another process, and a search finds a key first', async () => {
  const nodes = await startCluster(2);
  const keys = [...Array.from({ length: 40_000 }, (_, at) => `user:${at}`), 7, '7', '77', 'user:3999x'];
  for (const [at, key] of keys.entries()) nodes[at % 2].table('users').set(key, at);
  await settled(...nodes);
  const urls = await Promise.all(nodes.map((node) => mount(node)));
  async function walk(find, limit) {
    const found = [];
    for (let turn = 0, from; turn === 0 || from; turn++) {
      const { rows, next } = await ask(urls[turn % 2], 'rows', { ...rowsOf('users'), find, limit, from });
      found.push(...rows.map(({ label }) => label));
      from = next;
    }
    return found;
  }
  expect((await walk('user:1', 100)).sort()).toEqual(keys.filter((key) => `${key}`.startsWith('user:1')).sort());
  expect(await walk('7', 1)).toEqual(['"7"', '7', '"77"']);
  const found = await walk('user:3999', 5);
  expect([found[0], found.length, await walk('nobody', 5)]).toEqual(['user:3999', 12, []]);
});

test('a value is a tree of texts with its lifetime, and a large one is cut', async () => {
  const node = openNode();
  const odd = { at: new Date(5), big: 2n, bytes: Buffer.from('hi'), map: new Map([[{ k: 1 }, new Set([null])]]) };
  node
    .table('rows')
    .set('odd', odd, { ttlMs: 600_000 })
    .set('large', Array(100_000).fill('x'.repeat(100)));
  node.counters('views').add('/', 3);
  const url = await mount(node);
  const { rows } = await ask(url, 'rows', rowsOf('rows'));
  expect(rows.map(({ preview }) => preview)).toEqual([
    '{ at: 1970-01-01T00:00:00.005Z, big: 2n, bytes: 2 bytes 6869, map: { { k: 1 }: [null] } }',
    '',
  ]);
  const opened = (key, whole) => ask(url, 'value', { table: 'rows', type: 'table', key, whole });
  expect((await opened('odd')).leftMs).toBeCloseTo(600_000, -5.1);
  expect(await opened('large')).toEqual({
    link: 'large',
    version: expect.any(Number),
    label: 'large',
    isEphemeral: false,
    bytes: expect.any(Number),
    preview: '',
  });
  const { tree } = await opened('large', true);
  expect([tree.text, tree.parts.length, tree.parts[200][1].text]).toEqual(['Array(100000)', 201, '99,800 more']);
  expect(await opened('absent')).toBeNull();
  expect((await ask(url, 'rows', rowsOf('views', 'counters'))).rows).toMatchObject([{ label: '/', preview: '3' }]);
});

test.each([false, true])('with reveal %s, secrets in every answer', async (reveal) => {
  const node = openNode();
  const [sessions, config] = [new SessionStore({ node }), new Config(node)];
  const write = async (turn) => {
    await sessions.set(`secret-id-${turn}`, { user: 'secret-user', large: 'secret'.repeat(turn * 1000) }, 600_000);
    await config.set('db.password', `secret-password-${turn}`);
  };
  await write(0);
  const url = await mount(node, { reveal });
  const tails = await Promise.all(['tablemesh:sessions', 'tablemesh:config'].map((table) => follow(url, table)));
  await write(1);
  await eventually(() => expect(tails.map(({ changes }) => changes().length)).toEqual([1, 1]));
  const [inSessions, inConfig] = [rowsOf('tablemesh:sessions', 'sessions'), rowsOf('tablemesh:config')];
  const answers = [
    ...tails.map(({ lines }) => lines()),
    await ask(url, 'rows', inSessions),
    await ask(url, 'rows', { ...inSessions, find: 'secret-id-0' }),
    await ask(url, 'value', { ...inSessions, key: 'secret-id-1' }),
    await ask(url, 'rows', inConfig),
    await ask(url, 'value', { ...inConfig, key: 'db.password' }),
    await ask(url, 'list', { name: 'config' }),
    await ask(url, 'value', { key: 'db' }),
  ].map((answer) =>
    JSON.stringify(answer, (name, part) => (name === 'link' && /^•••• \w{16}$/.test(part) ? 'a hash' : part)),
  );
  expect(answers.map((answer) => [answer.includes('secret'), answer.includes('••••')])).toEqual(
    Array(9).fill([reveal, !reveal]),
  );
  expect((await ask(url, 'rows', { ...inSessions, find: 'secret' })).rows).toHaveLength(reveal ? 2 : 0);
  const files = [await ask(url, 'file', { ...inSessions, key: 'secret-id-1' }), await ask(url, 'file', { key: 'db' })];
  expect(files.map(({ status = 200 }) => status)).toEqual(Array(2).fill(reveal ? 200 : 400));
  expect(await ask(url, 'rows', { ...inSessions, type: 'table' })).toMatchObject({ status: 404 });
});

test('a tail counts what it skips, frees its place, and does not keep its server from closing', async () => {
  const node = openNode();
  const table = node.table('rows');
  const server = createServer(dashboard({ node }));
  const url = await serve(server);
  const tails = await Promise.all(Array.from({ length: 8 }, () => follow(url, 'rows')));
  expect((await follow(url, 'rows')).status).toBe(429);
  for (const { stop } of tails.slice(1)) stop();
  await eventually(async () => expect((await follow(url, 'rows')).status).toBe(200));
  for (let at = 0; at < 999; at++) table.set('hot', at);
  table.delete('hot');
  const [{ changes, lines, ended }] = tails;
  await eventually(() =>
    expect(changes().slice(-2)).toMatchObject([{ preview: '998' }, { kind: 'delete', label: 'hot' }]),
  );
  expect(lines().reduce((sum, { skipped }) => sum + skipped, changes().length)).toBe(1000);
  await Promise.all([once(server.close(), 'close'), ended]);
});

const TAIL = `/?ask=tail&q=${encodeURIComponent('{"table":"rows"}')}`;

test('a tail over HTTP/2 frees its place, and HEAD takes none', async () => {
  const node = openNode();
  node.table('rows');
  const server = createHttp2Server(dashboard({ node })).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const client = connect(`http://127.0.0.1:${server.address().port}`);
  onTestFinished(() => {
    client.destroy();
    server.close();
  });
  const open = async (method = 'GET') => {
    const stream = client.request({ ':path': TAIL, ':method': method }).resume();
    return { stream, status: (await once(stream, 'response'))[0][':status'] };
  };
  const tails = await Promise.all(Array.from({ length: 8 }, () => open()));
  expect([(await open()).status, (await open('HEAD')).status]).toEqual([429, 200]);
  for (const { stream } of tails) stream.close();
  await eventually(async () => expect((await open()).status).toBe(200));
});

test('a tail that the app answered first leaves no timer', async () => {
  const node = openNode();
  node.table('rows');
  const handler = dashboard({ node });
  const url = await serve(
    createServer((request, response) => {
      handler(request, response);
      response.writeHead(504).end('late');
    }),
  );
  const [started, stopped] = ['setInterval', 'clearInterval'].map((name) => vi.spyOn(globalThis, name));
  onTestFinished(() => vi.restoreAllMocks());
  expect(await (await fetch(url + TAIL)).text()).toBe('late');
  await eventually(() => {
    const { value } = started.mock.results[started.mock.calls.findIndex(([, ms]) => ms === 200)];
    expect(stopped.mock.calls.some(([timer]) => timer === value)).toBe(true);
  });
});

test('the lists show the beacon, services, tasks, locks and config, from a member that opened none', async () => {
  const [a, b] = await startCluster(2, { expectedNodes: 2 });
  const url = await mount(b, { reveal: true });
  const linesOf = async (name) => (await ask(url, 'list', { name })).rows.map((cells) => cells.join('|'));
  expect(await linesOf('locks')).toEqual([]);
  await new Beacon(a).register({ resource: 'web', requirements: ['db'] });
  await new Services(a).register('prices', Boolean, { capabilities: ['eur'] });
  new Tasks(a).partitioned('mail', 2, ({ signal }) => once(signal, 'abort'));
  const [config] = [a, b].map((node) => new Config(node));
  for (const [key, value] of [
    ['db.port', 1],
    ['db', { host: 'h' }],
    ['old', 1],
  ])
    await config.set(key, value);
  await config.delete('old');
  const atomic = new Atomic(a);
  new Tasks(a).schedule('invoices', '0 3 29 2 *', Boolean);
  const shared = await hold({ atomic }, 'api', { permits: 4 });
  const { fencingToken } = await hold({ atomic }, 'report');
  atomic.lock('report', Boolean, { timeoutMs: 60_000 }).catch(() => {});
  await eventually(async () => {
    expect(await Promise.all(['beacon', 'services', 'tasks', 'schedules', 'locks', 'config'].map(linesOf))).toEqual([
      ['web|a|waiting|db|db'],
      ['prices|a|healthy|eur'],
      ['mail|partitioned|running|a (2 of 2)||a'],
      [expect.stringMatching(/^invoices\|0 3 29 2 \* in UTC\|scheduled\|a\|\|\d+-02-29T03:00:00Z$/)],
      [`api|held|a (1 of 4 permits)|${shared.fencingToken}|0|`, `report|held|a|${fencingToken}|1|a`],
      [expect.stringMatching(/^db\|\{ host: "h" \}\|\d+$/)],
    ]);
  });
});

test('it shows the leader and the voters, and nothing of them until a group is needed', async () => {
  const [a, b] = await startCluster(3);
  const url = await mount(b);
  expect(await ask(url, 'cluster')).not.toHaveProperty('consensus');
  await new Atomic(a).transaction((tx) => tx.set(a.table('t'), 'k', 1));
  await eventually(async () => {
    const { consensus, transactions } = await ask(url, 'cluster');
    expect(transactions).toEqual({ commits: 1, conflicts: 0 });
    expect({ ...consensus, voters: consensus.voters.toSorted() }).toEqual({
      leader: 'a',
      voters: ['a', 'b', 'c'],
      learners: [],
      mayFail: 1,
      missing: [],
    });
  });
});

test('a bad question is refused by its cause, and a closed node is out of reach', async () => {
  const node = openNode();
  node.table('rows').set(1, 1);
  const url = await mount(node);
  for (const [name, question, status, text] of [
    ['constructor', {}, 400, 'ask'],
    ['cluster', null, 400, 'JSON object'],
    ['list', { name: 'toString' }, 400, 'name'],
    ['rows', { ...rowsOf('rows'), find: 1 }, 400, 'find'],
    ['rows', { ...rowsOf('rows'), limit: 1e9 }, 400, 'limit'],
    ['rows', { ...rowsOf('rows'), limit: undefined }, 400, 'limit'],
    ['rows', { ...rowsOf('rows'), from: { slot: -1 } }, 400, 'from'],
    ['value', { ...rowsOf('rows'), key: {} }, 400, 'key must be'],
    ['file', { ...rowsOf('rows'), key: 'absent' }, 404, 'gone'],
    ['rows', { ...rowsOf('rows'), from: { slot: 0, skip: 'all' } }, 400, 'skip'],
    ['list', { name: 'locks', page: 0 }, 400, 'page'],
    ['rows', rowsOf('absent'), 404, 'no table'],
    ['tail', { table: 'absent' }, 404, 'no table'],
  ]) {
    expect(await ask(url, name, question)).toEqual({ status, error: expect.stringContaining(text) });
  }
  await node.close();
  expect(await ask(url, 'cluster')).toEqual({ status: 503, error: expect.stringContaining('closed') });
});

test('it shows array keys as JSON, finds them whole or by their first parts, and marks an ephemeral row', async () => {
  const node = openNode();
  const events = node.table('events').set(['ann', 17], 'in', { ephemeral: true }).set(['ann'], 'made');
  events.set(['anna', 1], 'in').set('["ann"]', 'text');
  const url = await mount(node);
  const find = async (text) => (await ask(url, 'rows', { ...rowsOf('events'), find: text })).rows;
  expect((await find('["ann"]')).map(({ preview }) => preview)).toEqual(['"text"', '"made"', '"in"']);
  const [row, ...others] = await find('["ann", 17]');
  expect([row, others]).toMatchObject([{ label: '["ann",17]', isEphemeral: true }, []]);
  expect(await ask(url, 'value', { table: 'events', type: 'table', key: row.link })).toMatchObject({
    label: row.label,
    tree: { text: '"in"' },
  });
});

test('a page is found by its number, and the largest rows in any stretch of a table', async () => {
  const node = openNode();
  const table = node.table('rows');
  for (let at = 0; at < 5000; at++) table.set(`k${at}`, 'x'.repeat(at % 2000 === 7 ? 100 + at : 1));
  const url = await mount(node);
  async function walk(question, from) {
    const rows = [];
    for (let next = from; next && (question.largest || rows.length < 3); ) {
      const part = await ask(url, 'rows', { ...rowsOf('rows'), limit: 3, ...question, from: next });
      rows.push(...part.rows);
      next = part.next;
    }
    if (question.largest) rows.sort((one, other) => other.bytes - one.bytes);
    return rows.slice(0, 3).map(({ label }) => label);
  }
  expect(await walk({}, { slot: 0, skip: 250 })).toEqual(['k250', 'k251', 'k252']);
  expect(await walk({ find: 'k49' }, { slot: 0, skip: 10 })).toEqual(['k499', 'k4900', 'k4901']);
  expect(await walk({ largest: true }, { slot: 0 })).toEqual(['k4007', 'k2007', 'k7']);
});

test('dashboards on clients of two members give one order, which a member passes on for', async () => {
  const nodes = await startCluster(2);
  for (let at = 0; at < 20; at++) nodes[at % 2].table('rows').set(`k${at}`, at);
  await settled(...nodes);
  const [one, other] = await Promise.all(
    nodes.map(async ({ address }) => {
      const client = await connectClient({ peers: [address], secret: SECRET });
      onTestFinished(() => client.close());
      return mount(client);
    }),
  );
  for (const { name: member } of nodes) {
    const question = { ...rowsOf('rows'), from: { member, slot: 0 } };
    expect(await ask(other, 'rows', question)).toEqual({ ...(await ask(one, 'rows', question)), member });
  }
});

test('a cached row that only the member of the link holds is shown, and a large one is not called gone', async () => {
  const [a, b] = await startCluster(2);
  const [roomy, tight] = [a.cache('pages'), b.cache('pages', { max: 1 })];
  for (const [key, value] of Object.entries({ small: 'text', large: 'x'.repeat(5000), last: 1 })) roomy.set(key, value);
  await eventually(() => expect([tight.has('last'), tight.size]).toEqual([true, 1]));
  const url = await mount(b);
  const opened = (key) => ask(url, 'value', { table: 'pages', type: 'cache', key, member: 'a' });
  expect(await opened('small')).toMatchObject({ tree: { text: '"text"' } });
  expect(await opened('large')).toEqual({ status: 404, error: expect.stringContaining('lacks this row') });
});
