import { expect, test } from 'vitest';
import { programsOf } from '../../docs/programs.js';

/** Loaded before the app, which is given port 0: it prints the port that Express gets. */
const PORTS = `data:text/javascript,import { Server } from 'node:http';
  const { listen } = Server.prototype;
  Server.prototype.listen = function (...args) {
    this.once('listening', () => this.listeners('request').some((app) => app.handle) && console.log('port', this.address().port));
    return listen.apply(this, args);
  };`;

test("the dashboard guide's app shows the page to its admin alone", async () => {
  const app = programsOf('docs/guides/dashboard.md')(
    '--import',
    PORTS,
    '--import',
    'data:text/javascript,process.env.ADMIN_PASSWORD="right"',
    'admin.mjs',
    '0',
  );
  const url = `http://127.0.0.1:${/port (\d+)/.exec(await app.prints('port '))[1]}/admin/cluster?ask=cluster`;
  const as = (password) => fetch(url, { headers: { authorization: `Basic ${btoa(`admin:${password}`)}` } });
  expect([(await as('wrong')).status, (await (await as('right')).json()).cluster]).toEqual([401, 'demo']);
});

test("two processes of the README's app share a session, a cache and a rate limit, through a restart", async () => {
  const node = programsOf('README.md');
  async function start() {
    const app = node('--import', PORTS, 'app.mjs', '0');
    return { ...app, url: `http://127.0.0.1:${/port (\d+)/.exec(await app.prints('port '))[1]}` };
  }
  let cookie = '';
  async function visit({ url }) {
    const response = await fetch(url, { headers: { cookie } });
    cookie = response.headers.get('set-cookie')?.split(';')[0] ?? cookie;
    return response.ok ? response.json() : response.status;
  }
  const apps = [await start(), await start()];
  const report = `made by ${apps[0].pid}`;
  for (let visits = 1; visits <= 10; visits++) {
    if (visits === 5) {
      await apps[0].kill('SIGINT');
      apps[0] = await start();
    }
    const app = apps[(visits - 1) % 2];
    expect(await visit(app)).toEqual({ servedBy: app.pid, visits, report });
  }
  expect([await visit(apps[0]), await visit(apps[1])]).toEqual([429, 429]);
});
