import express from 'express';
import { Atomic } from 'tablemesh/atomic';
import { dashboard } from 'tablemesh/dashboard';
import { expect, test } from 'vitest';
import { startDashboard } from '../dashboard/command.js';
import { serveWithLogin } from '../dashboard/login.js';
import { serve } from '../support/http-server.js';
import { freePort, startNetwork } from '../support/network.js';
import { eventually, openNode } from '../support/nodes.js';
import { useBrowser } from './dashboard/browser.js';
import { startMember } from './release/members.js';

const SLOW = { timeout: 240_000 };
const MARKUP = '<img src=x onerror="window.ran=1"></script>';

const open = useBrowser();

test('the overview shows the group once there is one, and who is missing when it has no leader', SLOW, async () => {
  const network = await startNetwork(3, { downAfterMs: 1000 });
  const [a] = network.nodes;
  const { page, faults, shows } = await open((await startDashboard(a.address)).url);
  await shows('3 of 3 members online.');
  expect(await page.getByLabel('Consensus').count()).toBe(0);
  await new Atomic(a).lock('report', () => {});
  await shows(/\sa\s+a, b, c\s+none\s+none\s+1\s+0\s+0$/, 'Consensus');
  network.cut(a);
  await shows(/no leader\s+a, b, c\s+none\s+b, c\s+0\s+0\s+0$/, 'Consensus');
  expect(faults).toEqual([]);
});

test('it follows real nodes through a kill, the loss of all, and their return', SLOW, async () => {
  const listen = `127.0.0.1:${await freePort()}`;
  const a = await startMember('present', { name: 'a', listen });
  const others = await Promise.all(['b', 'c'].map((name) => startMember('present', { name, peers: [listen] })));
  await others[0].run(({ node }) => void setInterval(() => node.table('ticks').set('now', Date.now()), 20));
  const { page, faults, shows, go } = await open((await startDashboard(listen)).url);
  const lines = (tone) => page.locator(`.picture line.${tone}`).count();
  await shows('3 of 3 members online. No problems.');
  await shows(/[1-9]\d* a second/, 'Writes');
  expect([await lines('good'), await page.locator('.chart canvas').count()]).toEqual([3, 3]);

  await others[1].run(() => {
    const { now } = Date;
    Date.now = () => now() + 7_230_000;
  });
  await shows('2 h ahead', 'Members');
  await go('ticks');
  await page.getByRole('button', { name: 'Follow' }).click();
  await shows(/set now\s+\d{13}/, 'Changes');
  await a.kill();
  await others[0].run(({ node }) => void setInterval(() => node.table('ticks').set('after the kill', 1), 20));
  await shows('after the kill', 'Changes');
  await go('Overview');
  await shows('offline without a goodbye: a.', 'Problems');
  expect([await lines('good'), await lines('bad')]).toEqual([1, 2]);

  for (const member of others) await member.kill();
  await shows('The cluster is out of reach.');
  await startMember('present', { name: 'a', listen });
  await shows('1 of 1 member online.');
  expect([await page.getByRole('alert').innerText(), faults]).toEqual(['', []]);
});

test('Follow shows every change to a user who is logged in, and ends after a logout', SLOW, async () => {
  const node = openNode();
  const table = node.table('rows');
  const url = await serveWithLogin(node);
  const { page, faults, shows, go } = await open(`${url}/login`);
  const feeds = { begun: 0, ended: 0, renewed: 0 };
  const count = (name, ask) => (request) => request.url().includes(`ask=${ask}`) && feeds[name]++;
  page.on('request', count('begun', 'tail')).on('request', count('renewed', 'renew'));
  page.on('requestfinished', count('ended', 'tail')).on('requestfailed', count('ended', 'tail'));
  await page.goto(`${url}/admin`);
  await go('rows');
  await page.getByRole('button', { name: 'Follow' }).click();
  await shows('Waiting for a change', 'Changes');
  // For longer than a feed lasts that is not renewed.
  await eventually(async () => {
    table.set(`row ${table.size}`, 'value');
    await shows(`row ${table.size - 1}`, 'Changes');
    expect(feeds.renewed).toBeGreaterThan(10);
  });
  expect([await page.locator('.changes li').count(), feeds.begun]).toEqual([Math.min(100, table.size), 1]);

  await page.evaluate(() => fetch('/logout'));
  await eventually(() => expect(feeds.ended).toBeGreaterThan(0));
  table.set('after the logout', 'value');
  await shows('Log in again', 'Changes');
  expect([await page.getByText('after the logout').count(), faults]).toEqual([0, []]);
});

test('a frozen member is shown as silent, and one of 0.1.0 is refused by name', SLOW, async () => {
  const patient = { heartbeatMs: 1000, downAfterMs: 600_000 };
  const present = await startMember('present', { name: 'new', ...patient });
  const frozen = await startMember('released', { name: 'old', peers: [present.address], ...patient });
  await frozen.run(() => void setImmediate(() => process.kill(process.pid, 'SIGSTOP')));
  const { shows } = await open((await startDashboard(present.address)).url);
  await shows(/It is frozen, or very busy\.\s+On old/, 'Problems');
  await expect(startDashboard((await startMember('0.1.0')).address)).rejects.toThrow('runs tablemesh 0.1.0');
});

test('a keyboard searches and pages a million rows, while the node answers others', SLOW, async () => {
  const member = await startMember('present');
  await member.run(async (own) => {
    const users = own.node.table('users');
    for (let at = 0; at < 1e6; at++) {
      users.set(`user:${at}`, { at });
      if (at % 10_000 === 0) await new Promise(setImmediate);
    }
    users.set('zebra', { stripes: [{ wide: true }] }, { ttlMs: 7_230_000 + 600_000 });
    // Counts the turns of the event loop in which it took a request.
    const { clientEvents } = own.node[Symbol.for('tablemesh.host')].life.mesh;
    const { calls } = clientEvents;
    own.turns = 0;
    let counting;
    clientEvents.calls = (...given) => {
      clearImmediate(counting);
      counting = setImmediate(() => own.turns++);
      return calls.apply(clientEvents, given);
    };
  });
  const { page, faults, shows, pressOn } = await open((await startDashboard(member.address)).url);
  await shows('1,000,001');
  await pressOn('users');
  await shows('user:24', 'Rows');
  await pressOn('Next');
  await shows(/user:25\s.*user:49\s.*Page 2/s, 'Rows');
  await pressOn('Find a key or a prefix');
  const before = await member.run(({ turns }) => turns);
  await page.keyboard.type('zeb');
  await shows(/zebra.*Page 1/s, 'Rows');
  expect((await member.run(({ turns }) => turns)) - before).toBeGreaterThan(50);
  await pressOn('zebra');
  await shows(/in 2 h \d+ min.*stripes.*wide.*true/s, 'Row');
  // So long a search is not made again by itself.
  await shows(/Read \d+ s ago/, 'Rows');
  expect(faults).toEqual([]);
});

test.each(['light', 'dark'])(
  "behind an app's login, in %s and a narrow window, names and values stay text",
  SLOW,
  async (colorScheme) => {
    const node = openNode({ cluster: MARKUP, name: MARKUP });
    const table = node.table(MARKUP).set(MARKUP, { [MARKUP]: MARKUP.repeat(9) });
    let isLoggedIn = true;
    const login = (_, response, next) => (isLoggedIn ? next() : response.redirect('/login'));
    const url = `${await serve(express().use('/admin/mesh', login, dashboard({ node })))}/admin/mesh`;
    const { page, faults, shows, go } = await open(url, { colorScheme, viewport: { width: 340, height: 700 } });
    const isSound = async () => {
      const seen = await page.evaluate(() => [
        window.ran,
        document.images.length,
        document.documentElement.scrollWidth,
      ]);
      expect(seen).toEqual([undefined, 0, 340]);
    };
    await shows(MARKUP, 'Members');
    await isSound();
    const [red] = /\d+/.exec(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
    expect(red > 128).toBe(colorScheme === 'light');
    await go(MARKUP);
    await page.getByRole('link', { name: MARKUP }).click();
    await page.getByRole('button', { name: 'Follow' }).click();
    await shows('Waiting for a change', 'Changes');
    table.set(`${MARKUP}!`, MARKUP);
    await shows(`${MARKUP}!`, 'Changes');
    await shows('<img', 'Row');
    await isSound();
    table.set(MARKUP, Array(50_000).fill(MARKUP));
    await page.getByRole('button', { name: 'Read it now' }).click();
    await shows('Array(50000)', 'Row');
    await isSound();
    for (const name of ['Beacon', 'Services', 'Tasks', 'Schedules', 'Locks', 'Config']) {
      await go(name);
      await shows(/^No/, name);
      await isSound();
    }
    isLoggedIn = false;
    await shows('Log in again');
    expect(faults).toEqual([]);
  },
);
