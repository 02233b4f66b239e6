import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { eventually, SECRET } from '../../support/nodes.js';
import { changed } from './apps.js';
import { nextHost, SLOW_MS } from './next-host.js';
import { createProject, INSTALL_MS } from './project.js';
import { recipe } from './recipe.js';

const { files } = recipe('nextjs-cache');
const PORTS = [3001, 3002, 3003];

/** Each page shows a number that is new whenever it, or its data, is made. */
const page = (head, body = '') => `${head}
  export default async function Page() { ${body} return <p>{String(await load())}</p>; }`;
const CACHED = `import { unstable_cache } from 'next/cache';
  const load = unstable_cache(async () => Math.random(), [import.meta.url], { tags: ['posts'] });`;
const USE_CACHE = `import { cacheLife, cacheTag } from 'next/cache';
  async function load() { 'use cache'; cacheLife('max'); cacheTag('posts'); return Math.random(); }`;
const dynamic = (head) => page(`import { connection } from 'next/server';\n${head}`, 'await connection();');
const APP = {
  ...files,
  'app/layout.js': 'export default function Layout({ children }) { return <html><body>{children}</body></html>; }',
  'app/revalidate/route.js': `import { revalidatePath, revalidateTag } from 'next/cache';
    export async function POST({ nextUrl: { searchParams: given } }) {
      if (given.has('path')) revalidatePath(given.get('path'));
      else revalidateTag('posts', given.get('profile') ?? { expire: 0 });
      return new Response('done');
    }`,
};

let project;
beforeAll(async () => {
  project = await createProject();
  return project.remove;
}, INSTALL_MS);

test.each([
  [
    'pages and their data',
    {
      'app/static/page.js': page(CACHED),
      'app/dynamic/page.js': dynamic(`const options = { cache: 'force-cache', next: { tags: ['posts'] } };
        const load = async () => (await fetch('http://127.0.0.1:3003/random', options)).text();`),
      'app/random/route.js': 'export const GET = () => Response.json(Math.random());',
      'app/other/[id]/page.js': page(`export const dynamicParams = false;
        export const generateStaticParams = () => [{ id: 'page' }];
        const load = Math.random;`),
    },
  ],
  [
    "'use cache'",
    {
      'next.config.mjs': changed(files['next.config.mjs'], {
        cacheMaxMemorySize: 'cacheComponents: true, cacheMaxMemorySize',
      }),
      'app/static/page.js': page(USE_CACHE),
      'app/dynamic/page.js': dynamic(USE_CACHE),
      'app/dynamic/loading.js': 'export default function Loading() { return <i>Loading</i>; }',
      'app/remote/page.js': dynamic(USE_CACHE.replace('use cache', 'use cache: remote')),
      'app/remote/loading.js': 'export default function Loading() { return <i>Loading</i>; }',
      'app/other/page/page.js': page(USE_CACHE.replace('posts', 'other')),
    },
  ],
])(
  '%s are shared and revalidated across three next start, one of which is killed',
  { timeout: 3 * SLOW_MS },
  async (_, pages) => {
    for (const folder of ['app', '.next']) rmSync(join(project.folder, folder), { recursive: true, force: true });
    // Each server has process ids of its own here, which local discovery goes by.
    const node = changed(files['cache/node.mjs'], { ", discovery: 'local'": '' });
    project.write({ ...APP, ...pages, 'cache/node.mjs': node });
    const host = nextHost(project);
    expect(await host.build({ TABLEMESH_DATA_DIR: 'data' })).not.toMatch(/warning/i);
    expect(existsSync(join(project.folder, 'data'))).toBe(false);
    const servers = new Map();
    for (const port of PORTS) {
      const peers = PORTS.filter((other) => other < port).map((other) => `127.0.0.1:${other + 1000}`);
      const env = {
        TABLEMESH_SECRET: SECRET,
        TABLEMESH_NAME: `next-${port}`,
        TABLEMESH_LISTEN: `127.0.0.1:${port + 1000}`,
      };
      servers.set(
        port,
        await host.serve('start', port, { ...env, ...(peers.length > 0 && { TABLEMESH_PEERS: `${peers}` }) }),
      );
      await host.ask('GET', '/other/page', port);
    }

    /** What every server shows, once it is the same and not `old`. */
    const shown = (path, old) =>
      eventually(async () => {
        const numbers = new Set();
        for (const port of [...servers.keys()].reverse()) numbers.add(await host.ask('GET', path, port));
        expect([...numbers]).toEqual([expect.stringMatching(/^0\.\d+$/)]);
        expect([...numbers]).not.toEqual([old]);
        return [...numbers][0];
      });
    // A page of the build that has tags is rendered once more.
    for (const path of ['/other/page', '/static'])
      await eventually(async () => expect(await host.look(path, PORTS[0])).toMatch(/^200 (HIT|-) /));
    const other = await shown('/other/page');
    for (const path of ['/static', '/dynamic', '/remote'].filter((path) => `app${path}/page.js` in pages)) {
      let number = await shown(path);
      for (const query of ['', `?path=${path}`, '?profile=max']) {
        expect(await shown(path)).toBe(number);
        expect(await host.ask('POST', `/revalidate${query}`, [...servers.keys()][0])).toBe('done');
        number = await shown(path, number);
      }
      if (servers.get(PORTS[0])?.kill('SIGKILL')) servers.delete(PORTS[0]);
      expect(await shown(path)).toBe(number);
    }
    expect(await shown('/other/page')).toBe(other);
    expect(host.printed()).not.toMatch(/error|failed/i);
  },
);
