import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, beforeEach, expect, test } from 'vitest';
import { eventually } from '../../support/nodes.js';
import { nextHost, SLOW_MS } from './next-host.js';
import { createProject, INSTALL_MS } from './project.js';
import { recipe } from './recipe.js';

const { files } = recipe('nextjs');

/** Beside the recipe: a clustered node that is made as its module loads, with objects among its options. */
const early = (edition) => ({
  'lib/early.js': `import { sharedNode } from 'tablemesh';
    import { Documents } from 'tablemesh/documents';
    import { SessionStore } from 'tablemesh/express-session';
    import { Doc } from 'yjs';
    const node = sharedNode({ cluster: 'early', discovery: { name: 'own', search: () => [], complete: true }, logger: { ...console } });
    export async function describe() {
      await node.ready();
      await new SessionStore({ node }).length();
      return \`${edition}:\${node.id}:\${new Documents(node, 'd').open('k') instanceof Doc}\`;
    }`,
});
const AROUND = {
  'app/layout.js': 'export default function Layout({ children }) { return <html><body>{children}</body></html>; }',
  'app/early/page.js': `import { describe } from '../../lib/early';
    export const dynamic = 'force-dynamic';
    export default async function Page() { return <p>{await describe()}</p>; }`,
  'app/early/api/route.js': `import { describe } from '../../../lib/early';
    export async function POST() { return new Response(await describe()); }`,
};

let project;
beforeAll(async () => {
  project = await createProject();
  return project.remove;
}, INSTALL_MS);
beforeEach(() => {
  project.write({ ...files, ...AROUND, ...early('first') });
  rmSync(join(project.folder, 'data'), { recursive: true, force: true });
});

/** Gives the id of the node that is made as its module loads. */
async function expectOneNode({ ask }) {
  expect(await ask('POST', '/like')).toBe('1');
  expect(await ask('GET', '/')).toBe('1 likes');
  const described = await ask('POST', '/early/api');
  expect(described).toMatch(/^first:\w+:true$/);
  expect(await ask('GET', '/early')).toBe(described);
  return described.split(':')[1];
}

test('after next build, pages and route handlers share one node', { timeout: 2 * SLOW_MS }, async () => {
  const host = nextHost(project);
  expect(await host.build()).not.toMatch(/warning/i);
  expect(existsSync(join(project.folder, 'data'))).toBe(false);
  await host.serve('start');
  await expectOneNode(host);
});

test('in next dev, an edit keeps the node and its rows', { timeout: 2 * SLOW_MS }, async () => {
  const host = nextHost(project);
  await host.serve('dev');
  const id = await expectOneNode(host);

  const plusTen = files['lib/likes.js'].replace('return ', "node.counters('likes').add('home', 10);\n  return ");
  project.write({ 'lib/likes.js': plusTen, ...early('edited') });
  await eventually(async () => {
    expect(await host.ask('POST', '/early/api')).toBe(`edited:${id}:true`);
    expect(await host.ask('GET', '/early')).toBe(`edited:${id}:true`);
    expect(await host.ask('GET', '/')).toMatch(/^\d+1 likes$/);
  }, SLOW_MS);
});
