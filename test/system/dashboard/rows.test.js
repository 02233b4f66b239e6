import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { Config } from 'tablemesh/config';
import { dashboard } from 'tablemesh/dashboard';
import { Documents } from 'tablemesh/documents';
import { SessionStore } from 'tablemesh/koa-session';
import { expect, test } from 'vitest';
import * as Y from 'yjs';
import { startDashboard } from '../../dashboard/command.js';
import { settled } from '../../support/cache-nodes.js';
import { serve } from '../../support/http-server.js';
import { eventually, openNode, startCluster } from '../../support/nodes.js';
import { DESKTOP, mount, PHONE, useBrowser } from './browser.js';

const open = useBrowser();
const ROWS = '#page=table&table=rows&type=table';

function withRows(count, node = openNode()) {
  const table = node.table('rows');
  for (let at = 0; at < count; at++) table.set(`k${at}`, { at });
  return { node, table };
}

test('a page, a search, an open row and a feed are kept by a reload, by Back, and in a link with no type', async () => {
  const { node, table } = withRows(200);
  table.set(['ann', 17], 'here', { ephemeral: true });
  const { page, faults, shows, go, press } = await open(`${await mount(node)}/${ROWS}`);
  const FIFTH = /k100\s.*k124\s.*Page 5/s;
  for (const number of [1, 2, 3, 4]) {
    await shows(`Page ${number}`, 'Rows');
    await press('Next');
  }
  await go('k110');
  await page.reload();
  await shows(FIFTH, 'Rows');
  await shows('at: 110', 'Row');
  await go('Locks');
  await page.goBack();
  await shows(FIFTH, 'Rows');

  await page.getByRole('searchbox').pressSequentially('["ann"]');
  await go('["ann",17]');
  await press('Follow');
  const other = await open((await page.evaluate(() => location.href)).replace('&type=table', ''));
  await other.shows(/\["ann",17\].*with its node.*"here"/s, 'Row');
  await other.shows('Waiting for a change', 'Changes');
  await eventually(async () => expect(await other.keys()).toEqual(['["ann",17]']));
  await page.goBack();
  await page.goBack();
  await shows(FIFTH, 'Rows');
  await press('Previous');
  await shows(/k75\s.*k99\s.*Page 4/s, 'Rows');
  expect([...faults, ...other.faults]).toEqual([]);
});

test.each([DESKTOP, PHONE])(
  'a row low in the list opens in view and with the focus, at $viewport.width',
  async (size) => {
    const { page, region, shows, pressOn, focused, isInView } = await open(
      `${await mount(withRows(25).node)}/${ROWS}`,
      size,
    );
    await shows('k24', 'Rows');
    for (const close of [() => pressOn('Close'), () => page.keyboard.press('Escape'), () => page.goBack()]) {
      await pressOn('k24');
      await shows('at: 24', 'Row');
      await isInView(region('Row'));
      expect(await focused()).toMatch(/^Row.*Close/);
      await close();
      await eventually(async () => expect(await focused()).toBe('k24'));
      await isInView(page.getByRole('link', { name: 'k24' }));
    }
  },
);

test('rows nested 20 to 100 deep can be read on a phone', async () => {
  const { node, table } = withRows(0);
  const depths = [20, 98, 99, 100];
  for (const depth of depths)
    table.set(
      `deep ${depth}`,
      Array.from({ length: depth }).reduce((inner) => ({ inner }), `bottom of ${depth}`),
    );
  const { page, shows, go, fits } = await open(`${await mount(node)}/${ROWS}`, PHONE);
  for (const depth of depths) {
    await go(`deep ${depth}`);
    await shows(`"bottom of ${depth}"`, 'Row');
    expect((await page.locator('.leaf').boundingBox()).height).toBeLessThan(45);
    await fits();
  }
});

test('behind a balancer the pages keep one order, and go on when their member leaves', async () => {
  const nodes = await startCluster(2);
  // Each holds its own rows first.
  for (const node of nodes) for (let at = 0; at < 40; at++) node.table('rows').set(`${node.name}${at}`, at);
  await settled(...nodes);
  const handlers = new Map(nodes.map((node) => [node.name, dashboard({ node })]));
  let turn = 0;
  const balancer = createServer((request, response) =>
    [...handlers.values()].at(request.url.includes('ask=rows') ? turn++ % handlers.size : 0)(request, response),
  );
  const { region, shows, press, keys } = await open(`${await serve(balancer)}/${ROWS}`);
  await shows('Page 1', 'Rows');
  const first = await keys();
  for (const step of ['Previous', 'First']) {
    await press('Next');
    await shows('Page 2', 'Rows');
    await press(step);
    await shows('Page 1', 'Rows');
    for (const until = turn + 2; turn < until; await press('Refresh')) {
      await shows('Page 1', 'Rows');
      expect(await keys()).toEqual(first);
    }
  }
  await press('Next');
  await shows('Page 2, as a holds them', 'Rows');
  handlers.delete('a');
  await nodes[0].close();
  await shows(/a no longer answers.*Page 2, as b holds them/s, 'Rows');
  expect([(await keys())[0], await region('Rows').getByRole('status').count()]).toEqual(['b25', 0]);
});

test('a large row that has changed is marked as old, and rows that are on their way as loading', async () => {
  const { node, table } = withRows(60);
  table.set('k0', 'old'.repeat(50_000));
  const { page, shows, go, press, keys } = await open(`${await mount(node)}/${ROWS}`);
  await go('k0');
  await press('Read it now');
  await shows(/Read .* ago.*"oldold/s, 'Row');
  table.set('k0', 'new'.repeat(50_000)).set('k1', 'changed');
  await shows('The row has changed since.', 'Row');
  await shows('"changed"', 'Rows');
  await press('Read it again');
  await shows(/ago\s+Read it again\s+"newnew/, 'Row');

  let held;
  await page.route(/ask=rows/, (route) => held.then(() => route.continue()).catch(() => {}));
  for (const [act, expected] of [
    [() => press('Next'), 'k25'],
    [() => page.getByRole('searchbox').fill('k59'), 'k59'],
  ]) {
    let release;
    held = new Promise((resolve) => {
      release = resolve;
    });
    await act();
    await shows('Loading…', 'Rows');
    expect(await keys()).toEqual([]);
    release();
    await eventually(async () => expect((await keys())[0]).toBe(expected));
  }
});

test('keys that look alike are told apart, and each opens its own row by its link', async () => {
  const { node, table } = withRows(0);
  const labels = new Map([
    ['a b', 'a b'],
    ['a  b', '"a  b"'],
    ['a\u00a0b', '"a\\u00a0b"'],
    [' ', '" "'],
    ['', '""'],
    [1, '1'],
    ['1', '"1"'],
    [[1], '[1]'],
    ['[1]', '"[1]"'],
    ['ab\u202ecd', '"ab\\u202ecd"'],
    ['é 100%&#', 'é 100%&#'],
    ['e\u0301', '"e\\u0301"'],
  ]);
  for (const key of labels.keys()) table.set(key, `row ${table.size}\u202e`);
  const { page, shows, keys } = await open(`${await mount(node)}/${ROWS}`);
  await eventually(async () => expect(await keys()).toEqual([...labels.values()]));
  for (let at = 0; at < labels.size; at++) {
    await page.locator('td.key a').nth(at).click();
    await shows(`"row ${at}\\u202e"`, 'Row');
  }
  await page.getByRole('searchbox').fill('"1"');
  await shows(/Expires\s+"1"\s+"row 6/, 'Rows');
});

test('the whole of a long text, a list, a binary and a document can be saved or copied', async () => {
  const { node, table } = withRows(0);
  const [text, list, binary] = [
    'é\n'.repeat(100_000),
    [...Array(5000).keys(), 1n],
    Buffer.alloc(3000, '\xff\0', 'latin1'),
  ];
  table.set('text', text).set('list', list).set('binary', binary);
  const doc = new Documents(node, 'notes').open('plan');
  doc.getText().insert(0, 'a long plan '.repeat(100));
  const url = await mount(node);
  const { page, faults, shows, go, press } = await open(`${url}/${ROWS}`, {
    permissions: ['clipboard-read', 'clipboard-write'],
  });
  async function saved(key) {
    await go(key);
    await shows(new RegExp(`Key\\s+${key}`), 'Row');
    const [download] = await Promise.all([page.waitForEvent('download'), press('Save')]);
    return readFileSync(await download.path());
  }
  expect(String(await saved('text'))).toBe(text);
  expect(await saved('binary')).toEqual(binary);
  const json = String(await saved('list'));
  expect(JSON.parse(json)).toEqual([...list.slice(0, -1), { $bigint: '1' }]);
  await press('Copy');
  await shows('Copied', 'Row');
  expect(await page.evaluate(() => navigator.clipboard.readText())).toBe(json);

  await page.goto(`${url}/#page=table&table=notes`);
  const copy = new Y.Doc();
  for (const update of JSON.parse(await saved('plan')))
    Y.applyUpdate(copy, Buffer.from(update.$bytes ?? update.$buffer, 'base64'));
  expect([copy.getText().toString(), faults]).toEqual([doc.getText().toString(), []]);
});

test('a table shows its memory and, by a link, its largest rows', async () => {
  const { node, table } = withRows(5000);
  table.set('k4000', 'x'.repeat(9000)).set('k30', 'x'.repeat(5000));
  const { page, shows, press } = await open(`${await mount(node)}/${ROWS}`);
  await shows(/5,000 rows, [\d.]+ kB in memory/);
  await press('Largest');
  await page.reload();
  await shows(/Expires\s+k4000\s.*?9\.01 kB\s+never\s+k30\s.*?5\.01 kB/s, 'Rows');
});

async function withSecrets() {
  const [node] = await startCluster(1);
  await new SessionStore({ node }).set('secret-id', { user: 'secret-user' }, 600_000);
  await new Config(node).set('db', { password: 'secret-password' });
  return node;
}

test('masked sessions and config name the flag or the option that reveals them', async () => {
  const node = await withSecrets();
  for (const [url, hint] of [
    [(await startDashboard(node.address)).url, '--reveal'],
    [await mount(node), 'reveal: true'],
  ]) {
    const { page, shows, go } = await open(url);
    for (const name of ['tablemesh:sessions', 'tablemesh:config', 'Config']) {
      await go('Overview');
      await go(name);
      await shows(new RegExp(`masked\\. To see them.*${hint}.*••••`, 's'));
      expect(await page.content()).not.toContain('secret-');
    }
  }
});

test.each([false, true])(
  "with reveal %s, a session's id is in no URL, and its row still has a link",
  async (reveal) => {
    const handler = dashboard({ node: await withSecrets(), reveal });
    const urls = [];
    const url = await serve(createServer((request, response) => urls.push(request.url) && handler(request, response)));
    const { page, shows, go, keys } = await open(`${url}/#page=table&table=tablemesh:sessions`);
    page.on('framenavigated', (frame) => urls.push(frame.url()));
    await page.getByRole('searchbox').pressSequentially('secret-id');
    await eventually(() => expect(page.url()).toContain('find='));
    if (reveal) await go('secret-id');
    await page.reload();
    await eventually(async () => expect(await keys()).toEqual([reveal ? 'secret-id' : expect.stringMatching(/^••••/)]));
    if (reveal) await shows('secret-user', 'Row');
    expect(urls.filter((one) => /secret|find=s(&|$)/.test(one))).toEqual([]);
  },
);

test('Back leaves a search of sessions, and stays in their table', async () => {
  const { page, go, keys } = await open(await mount(await withSecrets()));
  await go('tablemesh:sessions');
  await page.getByRole('searchbox').pressSequentially('secret-id');
  await eventually(() => expect(page.url()).toContain('find='));
  await page.goBack();
  await eventually(async () => expect(await page.getByRole('searchbox').inputValue()).toBe(''));
  await eventually(async () => expect(await keys()).toHaveLength(1));
  expect(page.url()).not.toContain('find=');
});
