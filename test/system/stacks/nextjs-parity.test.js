import { once } from 'node:events';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { run } from '../../package/run.js';
import { eventually } from '../../support/nodes.js';
import { changed } from './apps.js';
import { nextHost, SLOW_MS } from './next-host.js';
import { createProject, INSTALL_MS } from './project.js';
import { recipe } from './recipe.js';

const { files } = recipe('nextjs-cache');
const PORT = 3000;

/** The data source is a file, and is down while that is missing. */
const READ = `import { readFileSync } from 'node:fs';
  const read = async () => readFileSync(process.env.SOURCE, 'utf8');`;
const tagged = (tag) => `${READ} import { unstable_cache } from 'next/cache';
  const load = unstable_cache(read, ['${tag}'], { tags: ['${tag}'] });`;
const page = (head) => `${head} export default async function Page() { return <p>{await load()}</p>; }`;
const PLAIN = `${READ} const load = read;`;
const APP = {
  ...files,
  'app/layout.js': 'export default function Layout({ children }) { return <html><body>{children}</body></html>; }',
  'app/plain/page.js': page(PLAIN),
  'app/max/page.js': page(tagged('max')),
  'app/hours/page.js': page(tagged('hours')),
  'app/closed/[id]/page.js': page(`${PLAIN} export const dynamicParams = false;
    export const generateStaticParams = () => [{ id: 'a' }];`),
  'app/route/route.js': `${READ} export const dynamic = 'force-static';
    export const GET = async () => new Response(\`<p>\${await read()}</p>\`);`,
  'pages/old.js': `${READ} export const getStaticProps = async () => ({ props: { text: await read() } });
    export default function Page({ text }) { return <p>{text}</p>; }`,
  'pages/api/old.js': "export default async (_, res) => { await res.revalidate('/old'); res.send('done'); };",
  'app/revalidate/route.js': `import { revalidatePath, revalidateTag } from 'next/cache';
    export async function POST({ nextUrl: { searchParams: given } }) {
      if (given.has('path')) revalidatePath(given.get('path'));
      else revalidateTag(given.get('profile'), given.get('profile'));
      return new Response('done');
    }`,
};
const UNTAGGED = ['/plain', '/closed/a', '/route', '/old'];
const TAGGED = ['/max', '/hours'];

/** One build, served once with the recipe and once with Next.js's own cache. */
async function deployBoth(manifest, config) {
  const project = await createProject({ ...APP, 'next.config.mjs': config }, manifest);
  onTestFinished(project.remove);
  const SOURCE = join(project.folder, '../source.txt');
  const source = (text) => (text ? writeFileSync(SOURCE, text) : rmSync(SOURCE));
  source('built');
  const ours = nextHost(project);
  await ours.build({ SOURCE });

  const folder = join(project.folder, '../own');
  await run('/', 'cp', '-al', project.folder, folder);
  for (const name of ['.next', 'cache', 'next.config.mjs']) rmSync(join(folder, name), { recursive: true });
  await run('/', 'cp', '-a', join(project.folder, '.next'), folder);
  const settings = join(folder, '.next/required-server-files.json');
  const without = (name, value) => (/^cacheHandlers?$/.test(name) ? undefined : value);
  writeFileSync(settings, JSON.stringify(JSON.parse(readFileSync(settings, 'utf8'), without)));
  const own = nextHost({ folder, bin: (name) => join(folder, 'node_modules/.bin', name) });

  const hosts = [ours, own];
  const start = () => Promise.all(hosts.map((host) => host.serve('start', PORT, { SOURCE })));
  let servers = await start();
  const look = (path) => Promise.all(hosts.map((host) => host.look(path, PORT)));
  return {
    ours,
    source,
    look,
    both: async (path, expected) =>
      expect(await look(path), path).toEqual(hosts.map(() => expect.stringMatching(expected))),
    async post(path) {
      expect(await Promise.all(hosts.map((host) => host.ask('POST', path, PORT)))).toEqual(['done', 'done']);
    },
    async restart() {
      await Promise.all(servers.map((server) => server.kill('SIGKILL') && once(server, 'close')));
      servers = await start();
    },
  };
}

const SLOW = { timeout: INSTALL_MS + 2 * SLOW_MS };

async function expectTheBuild({ source, both }) {
  source(undefined);
  for (const _ of [1, 2]) {
    for (const path of UNTAGGED) await both(path, /^200 HIT built$/);
    for (const path of TAGGED) await both(path, /^200 \w+ built$/);
    await both('/closed/b', /^404 /);
  }
}

/** The cluster is one process with no folder, so it forgets every revalidation. */
async function expectNoWayBack({ source, both, post, restart }) {
  source('revalidated');
  await post('/revalidate?path=/plain');
  await post('/api/old');
  for (const path of ['/plain', '/old']) await eventually(() => both(path, /^200 HIT revalidated$/));
  source(undefined);
  await restart();
  for (const path of ['/plain', '/old']) await both(path, /^200 HIT revalidated$/);
}

test("Next.js 16 answers as with its own cache, while the source is down and when it's back", SLOW, async () => {
  const app = await deployBoth(undefined, files['next.config.mjs']);
  const { source, both, post } = app;
  await expectTheBuild(app);

  const revalidate = async () => {
    for (const path of TAGGED) await post(`/revalidate?profile=${path.slice(1)}`);
  };
  source('second');
  await revalidate();
  for (const path of TAGGED) await eventually(() => both(path, /^200 HIT second$/));
  source(undefined);
  await revalidate();
  for (const path of TAGGED) {
    await both(path, /^200 STALE second$/);
    for (const _ of [1, 2]) await both(path, /^200 \w+ second$/);
  }
  source('third');
  await revalidate();
  for (const path of TAGGED) await eventually(() => both(path, /^200 HIT third$/));

  await post('/revalidate?path=/closed/a');
  await both('/closed/a', /^200 MISS third$/);
  await expectNoWayBack(app);
});

test('Next.js 15 answers as with its own cache, and keeps serving a page of dynamicParams = false', SLOW, async () => {
  const [handlers] = /^ {2}cacheHandlers: .*?\},\n/ms.exec(files['next.config.mjs']);
  const app = await deployBoth('next-15', changed(files['next.config.mjs'], { [handlers]: '' }));
  await expectTheBuild(app);

  app.source('second');
  await app.post('/revalidate?path=/closed/a');
  expect(await app.ours.look('/closed/a', PORT)).toBe('200 STALE built');
  await eventually(async () => expect(await app.ours.look('/closed/a', PORT)).toBe('200 HIT second'));
  await expectNoWayBack(app);
});
