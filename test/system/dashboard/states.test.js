import { join } from 'node:path';
import { Atomic } from 'tablemesh/atomic';
import { Beacon } from 'tablemesh/beacon';
import { connect } from 'tablemesh/client';
import { Config } from 'tablemesh/config';
import { Tasks } from 'tablemesh/tasks';
import { expect, onTestFinished, test, vi } from 'vitest';
import { hold, withAtomics } from '../../coordination/atomic/nodes.js';
import { startDashboard } from '../../dashboard/command.js';
import { serveWithLogin } from '../../dashboard/login.js';
import { ROOT } from '../../package/manifest.js';
import { startProcess } from '../../services/processes.js';
import { freePort, startNetwork } from '../../support/network.js';
import { eventually, openNode, SECRET, scratchFolder, startCluster, startNode } from '../../support/nodes.js';
import { startMember } from '../release/members.js';
import { DESKTOP, mount, PHONE, useBrowser } from './browser.js';

const open = useBrowser();
const fail = () => Promise.reject(new Error('no luck'));

test('it says that its command has stopped, that its link is an old one, or that a login was refused', async () => {
  const [node] = await startCluster(1);
  const port = await freePort();
  const command = await startDashboard(node.address, '--port', port);
  const { shows } = await open(command.url);
  await shows('1 of 1 member online');
  await command.kill('SIGINT');
  await shows(/The dashboard has stopped\..*open the new link/);
  await startDashboard(node.address, '--port', port);
  await shows('This link is of a dashboard that has stopped. Open the new link');

  const app = await open(`${await serveWithLogin(node)}/login`);
  await app.page.goto(app.page.url().replace('login', 'admin'));
  await app.shows('1 of 1 member online');
  await app.page.evaluate(() => fetch('/logout'));
  await app.shows('Your login was refused. Log in again.');
});

test('within 5 s of a freeze of its server, a notice in view and each chart give the age of the figures', async () => {
  const [node] = await startCluster(1);
  const command = await startDashboard(node.address);
  const { page, region, shows, isInView } = await open(command.url, PHONE);
  await shows(/MB in 1 process$/m, 'Memory');
  await region('Memory').scrollIntoViewIfNeeded();
  // Between two requests, so that no answer is on its way. From then on the page's clock is the test's.
  await new Promise((resolve) => {
    const freeze = (route) => {
      command.signal('SIGSTOP');
      resolve(route.continue());
    };
    page.route(/ask=cluster/, freeze, { times: 1 });
  });
  await page.clock.setFixedTime((await page.evaluate(() => Date.now())) + 5000);
  await shows(/gets no answer.*The figures are \d+ s old/);
  await isInView(page.getByRole('alert'));
  await shows(/MB in 1 process, \d+ s ago/, 'Memory');
  command.signal('SIGCONT');
  await eventually(async () => expect(await page.getByRole('alert').innerText()).toBe(''));
});

test('the config shows what config.get gives, and the whole of it by a link', async () => {
  const node = openNode();
  const config = new Config(node);
  await config.set('db', { host: 'h', password: 'hunter2' });
  await config.delete('db.password');
  await config.set('db.port', 1);
  const { page, shows, go } = await open(`${await mount(node, { reveal: true })}/#page=config`);
  await shows(new RegExp(`db\\s+{ host: "h", port: 1 }\\s+${config.version('db')}`), 'Config');
  await go('db');
  await page.reload();
  await shows(/Object\(2\)\s+host.*"h"\s+port.*1/, 'Setting');
  expect(await page.content()).not.toContain('hunter2');
});

test('a task that throws at every start is restarting, and a schedule whose run threw has failed', async () => {
  const node = openNode();
  const tasks = new Tasks(node);
  tasks.singleton('broken', fail);
  tasks.singleton('sound', ({ signal }) => new Promise((resolve) => signal.addEventListener('abort', resolve)));
  tasks.schedule('report', '* * * * * *', fail);
  const { shows, go } = await open(`${await mount(node)}/#page=tasks`);
  await shows(/broken\s+singleton\s+restarting\s+\S+\s+\d+\s+last at\s.*sound\s+singleton\s+running/s, 'Tasks');
  await go('Schedules');
  await shows(/report\s+\* \* \* \* \* \* in UTC\s+failed\s+\S+\s+\d{4}-\S+\s+\d{4}-/, 'Schedules');
});

function throwOnce(node) {
  let runs = 0;
  new Tasks(node).singleton('shaky', ({ signal }) =>
    runs++ === 0 ? fail() : new Promise((resolve) => signal.addEventListener('abort', resolve)),
  );
}

test("a throw is recent by the cluster's time, whatever the clock of the dashboard's command", async () => {
  const { now } = Date;
  const anHourAgo = vi.spyOn(Date, 'now').mockImplementation(() => now() - 3_600_000);
  onTestFinished(() => anHourAgo.mockRestore());
  const node = await startNode();
  throwOnce(node);
  const { shows, go } = await open((await startDashboard(node.address)).url);
  await go('Tasks');
  await shows(/shaky\s+singleton\s+unstable/, 'Tasks');
});

test('a task that runs again after a throw is unstable, and a page past the end of the list says so', async () => {
  const node = openNode();
  throwOnce(node);
  const { shows, press } = await open(`${await mount(node)}/#page=tasks&n=9`);
  await shows('The list ends at page 1, 1 in all', 'Tasks');
  await press('Previous');
  await shows(/shaky\s+singleton\s+unstable\s+\S+\s+1\s/, 'Tasks');
});

test('a lock whose holder has lost its majority is lost', async () => {
  const network = await startNetwork(3);
  const [a] = await withAtomics(network.nodes);
  const { shows } = await open(`${await mount(a.node)}/#page=locks`);
  await hold(a, 'report');
  await shows(/report\s+held\s+a\s/, 'Locks');
  network.cut(a.node);
  await shows(/It has no leader.*report\s+lost\s+a\s/s, 'Locks');
});

test('a frozen member is not up to date, and what it runs and offers is not taken at its word', async () => {
  const patient = { heartbeatMs: 1000, downAfterMs: 600_000 };
  const node = await startNode({ name: 'awake', ...patient });
  const frozen = await startMember('present', { name: 'frozen', peers: [node.address], ...patient });
  await frozen.run(async ({ node: own, load }) => {
    const [{ Tasks }, { Services }] = await Promise.all([load('./tasks'), load('./services')]);
    new Tasks(own).replicated('sweep', () => new Promise(() => {}));
    await new Services(own).register('prices', Boolean);
  });
  const { shows, go } = await open(`${await mount(node)}/#page=tasks`);
  await shows(/sweep\s+replicated\s+running/, 'Tasks');
  await frozen.run(() => void setImmediate(() => process.kill(process.pid, 'SIGSTOP')));
  await shows(/sweep\s+replicated\s+unknown\s+frozen \(silent\)/, 'Tasks');
  await go('Services');
  await shows(/prices\s+frozen\s+silent/, 'Services');
  await go('Overview');
  await shows(/frozen \S+\s+silent\s+(unknown|.* behind)\s+unknown/, 'Members');
});

test('long names and values fit at any width, and 2,000 waiters are counted', async () => {
  const nodes = await startCluster(4, { name: undefined, downAfterMs: 600_000 });
  const [node] = nodes;
  const role = 'x'.repeat(31);
  await new Beacon(node).register({ resource: role, requirements: [`${role}y`] });
  await new Config(node).set('long', 'v'.repeat(5000));
  new Tasks(node).partitioned(role, 2, fail);
  new Tasks(node).schedule(`${role}y`, '* * * * * *', fail);
  const atomic = new Atomic(node);
  await hold({ atomic }, role);
  for (let at = 0; at < 2000; at++) atomic.lock(role, Boolean, { timeoutMs: 600_000 }).catch(() => {});
  const { page, shows, go, fits } = await open(await mount(node, { reveal: true }));
  for (const [name, text] of [
    ['Overview', '4 of 4 members'],
    ['Beacon', `${role}y`],
    ['Tasks', 'restarting'],
    ['Schedules', 'failed'],
    ['Config', 'vvv'],
    ['Locks', /held.*\s2,000\s.* × 2,000/s],
  ]) {
    await go(name);
    await shows(text);
    for (const viewport of [DESKTOP.viewport, { width: 920, height: 640 }, PHONE.viewport]) {
      await page.setViewportSize(viewport);
      await eventually(fits);
      const clipped = await page.locator('.picture text').evaluateAll((labels) =>
        labels.filter((label) => {
          const { x, width } = label.getBBox();
          return x < 0 || x + width > label.ownerSVGElement.viewBox.baseVal.width;
        }),
      );
      expect(clipped).toEqual([]);
    }
  }
  expect(await page.evaluate(() => document.documentElement.scrollHeight)).toBeLessThan(1000);
});

test('a long list has pages, each with a link', async () => {
  const node = openNode();
  const atomic = new Atomic(node);
  for (let at = 0; at < 60; at++) {
    node.table(`table ${at}`).set(1, 1);
    await hold({ atomic }, `lock ${at}`);
  }
  const { page, shows, go, press } = await open(await mount(node));
  for (const [tab, region, first] of [
    ['Overview', 'Tables', 'table 50'],
    ['Locks', 'Locks', 'lock 50'],
  ]) {
    await go(tab);
    await shows('Page 1 of 2', region);
    await press('Next');
    await page.reload();
    await shows(new RegExp(`(Hit rate|In line)\\s+${first}\\s.*Page 2 of 2, 60 in all`, 's'), region);
  }
});

test('the memory of six nodes in one process is counted once', async () => {
  const [node] = await startCluster(6);
  const { region, shows } = await open(await mount(node));
  await shows(/(shared by 6.*){6}/s, 'Members');
  const [, figure, unit] = /([\d.]+) (MB|GB) in 1 process/.exec(await region('Memory').innerText());
  expect((figure * (unit === 'GB' ? 1e9 : 1e6)) / process.memoryUsage.rss()).toBeLessThan(3);
});

test('the overview shows the clients, and the backups of a member that takes them', async () => {
  const [node] = await startCluster(1);
  const { shows } = await open(await mount(node));
  await shows('No member that answers has a client.', 'Clients');
  await shows('serve --backup-dir', 'Backups');
  const client = await connect({ peers: [node.address], secret: SECRET });
  onTestFinished(() => client.close());
  await client.table('rows').set(1, 1);
  await shows(/127\.0\.0\.1\s+1\s+a \(1\)/, 'Clients');
  const folder = scratchFolder();
  const flags = [
    '--name',
    'keeper',
    '--listen',
    '127.0.0.1:0',
    '--peers',
    node.address,
    '--backup-dir',
    folder,
    '--keep',
    '3',
  ];
  startProcess(process.execPath, [join(ROOT, 'dist/cli/main.js'), 'serve', ...flags], { TABLEMESH_SECRET: SECRET });
  await shows(new RegExp(`keeper\\s+ok\\s+.* ago\\s+1 d\\s+3\\s+${folder}`), 'Backups');
});
