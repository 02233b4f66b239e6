import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { createClient, RESP_TYPES } from 'redis';
import { expect, onTestFinished } from 'vitest';
import { ROOT } from '../../package/manifest.js';
import { filesOf, linkedProject } from '../../support/guide.js';
import { eventually } from '../../support/nodes.js';
import { loneHost } from '../discovery-lan.js';
import { changed } from '../stacks/apps.js';

const APP = filesOf('README.md')['app.mjs'];
const TWIN = changed(APP, {
  "import { createNode } from 'tablemesh';": `import * as redis from '${new URL('on-redis.js', import.meta.url)}';`,
  "import { RateLimitStore } from 'tablemesh/express-rate-limit';": '',
  "import { SessionStore } from 'tablemesh/express-session';": '',
  "const node = createNode({ cluster: 'demo', discovery: 'local' });": '',
  'await node.ready();': '',
  'node.cache(': 'redis.cache(',
  'new RateLimitStore({ node })': 'redis.limits',
  'new SessionStore({ node })': 'redis.sessions',
});
const EXIT_ON_SIGUSR2 = "data:text/javascript,process.on('SIGUSR2', () => process.exit())";

/** An app on a host of its own, and its visitors. Its processes are named a1, b1 and c1, then a2 after a restart. */
class Site {
  apps = ['a', 'b', 'c'].map((letter, at) => ({ letter, port: 3001 + at, runs: 0 }));
  #host = loneHost();
  #names = new Map();
  #addresses = 0;
  #client;

  constructor(source) {
    this.project = linkedProject({ 'app.mjs': source });
    const client = fileURLToPath(new URL('client.js', import.meta.url));
    this.#client = this.spawn([process.execPath, client], ['ignore', 'inherit', 'inherit', 'ipc']);
  }

  spawn(command, stdio = 'ignore') {
    return this.#host.spawn(command, { cwd: this.project, env: { PATH: process.env.PATH, HOME: this.project }, stdio });
  }

  /** Starts them at once, and waits until they listen. It asks nothing of them, which would make a report. */
  async start(...apps) {
    for (const app of apps) {
      const command = [process.execPath, '--import', EXIT_ON_SIGUSR2, 'app.mjs', app.port];
      const child = this.spawn(command, ['ignore', 'inherit', 'inherit']);
      Object.assign(app, { pid: child.pid, ended: once(child, 'exit'), name: `${app.letter}${++app.runs}` });
      this.#names.set(app.pid, app.name);
    }
    for (const { port } of apps) await eventually(() => expect(this.sockets('listening')).toContain(`:${port} `));
  }

  /** The host's TCP and Unix sockets in that state, with their processes. */
  sockets(state) {
    return execFileSync('ss', ['--net', this.#host.name, '-txnp', 'state', state], { encoding: 'utf8' });
  }

  /** One with an address, and so a limit, of its own. It may be given the cookie of another. */
  visitor({ cookie } = {}) {
    const number = this.#addresses++;
    return { address: `127.0.${1 + Math.floor(number / 200)}.${1 + (number % 200)}`, cookie };
  }

  /** Sends `[visitor, app]` pairs at once. For the `signals`, see client.js. */
  async send(visits, signals) {
    this.#client.send({ visits: visits.map(([visitor, { port }]) => ({ ...visitor, port })), ...signals });
    const [answers] = await once(this.#client, 'message');
    return answers.map(({ cookie, servedBy, report, ...answer }, at) => {
      const [visitor, app] = visits[at];
      visitor.cookie = cookie ?? visitor.cookie;
      if (answer.status !== 200) return { status: answer.status };
      expect(servedBy).toBe(app.pid);
      return { ...answer, report: report.replace(/\d+/, (pid) => this.#names.get(Number(pid))) };
    });
  }
}

/** The README's app, run by an operator who has the `tablemesh` command. */
export async function onTablemesh() {
  const site = new Site(APP);
  async function tablemesh(...args) {
    const command = [join(ROOT, 'dist/cli/main.js'), ...args, '--discovery', 'local', '--cluster', 'demo'];
    const child = site.spawn([process.execPath, ...command], 'pipe');
    const [output, errors, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'exit')]);
    if (code !== 0) throw new Error(`tablemesh ${args.join(' ')} ended with ${code}: ${output}${errors}`);
    return output;
  }
  /** The two ends of each connection that a process has, but for those of visitors. */
  const links = ({ pid, port }) =>
    site
      .sockets('established')
      .split('\n')
      .filter((line) => line.includes(`pid=${pid},`) && !line.includes(`:${port} `))
      .map((line) => line.split(/\s+/).slice(3, -1).join(' '));
  return Object.assign(site, {
    dropReport: () => tablemesh('delete', 'reports', 'daily'),
    logOut: (id) => tablemesh('delete', 'tablemesh:sessions', id),
    dump: () => tablemesh('dump', 'backup.tmd'),
    restore: () => tablemesh('restore', 'backup.tmd'),
    /** The data went with the processes. */
    loseData() {},
    /** Stops a process, and waits until the others have closed their links to it. */
    async stallForLong(app) {
      const had = links(app);
      expect(had.length).toBeGreaterThan(1);
      process.kill(app.pid, 'SIGSTOP');
      await eventually(() => expect(links(app).filter((link) => had.includes(link))).toEqual([]));
    },
  });
}

/** Its twin, and the same operations on Redis. */
export async function onRedis() {
  const site = new Site(TWIN);
  const path = join(site.project, 'redis.sock');
  site.spawn(['redis-server', '--port', '0', '--unixsocket', path, '--save', '']);
  const client = await eventually(() =>
    createClient({ socket: { path, reconnectStrategy: false } })
      .on('error', () => {})
      .connect(),
  );
  onTestFinished(() => client.destroy());
  const binary = client.withTypeMapping({ [RESP_TYPES.BLOB_STRING]: Buffer });
  const backup = [];
  return Object.assign(site, {
    dropReport: () => client.del('reports:daily'),
    logOut: (id) => client.del(`sess:${id}`),
    async dump() {
      for (const key of await client.keys('*')) {
        const [deadline, bytes] = await Promise.all([client.pExpireTime(key), binary.dump(key)]);
        if (bytes) backup.push([key, deadline, bytes]);
      }
    },
    async restore() {
      for (const [key, deadline, bytes] of backup)
        if (!(await client.exists(key))) await client.restore(key, deadline, bytes, { ABSTTL: true });
    },
    loseData: () => client.flushAll(),
    stallForLong: (app) => process.kill(app.pid, 'SIGSTOP'),
  });
}
