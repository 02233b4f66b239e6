import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../package/manifest.js';
import { compileBlocks, JAVASCRIPT } from '../support/guide.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const pagesIn = (folder) =>
  readdirSync(join(ROOT, folder)).flatMap((name) => (name.endsWith('.md') ? [`${folder}/${name}`] : []));
const [GUIDES, REFERENCE] = [pagesIn('docs/guides'), pagesIn('docs/reference')];
const OTHERS = [...pagesIn('docs'), ...pagesIn('docs/how-it-works')];
const RECIPES = pagesIn('docs/guides/recipes');
const MANUAL = ['README.md', 'CONTRIBUTING.md', 'CHANGELOG.md', ...GUIDES, ...REFERENCE, ...OTHERS];
const PAGES = [...MANUAL, ...RECIPES];
const found = (text, pattern) => Array.from(text.matchAll(pattern), ([, match]) => match);
const blocksIn = (pages, languages) =>
  pages.flatMap((page) => found(read(page), new RegExp(`^\`\`\`(?:${languages})\\n(.*?)^\`\`\``, 'gms')));

test('every code block type-checks on its own', async () => {
  const blocks = blocksIn(MANUAL, 'ts|typescript');
  expect(blocks.length).toBeGreaterThan(GUIDES.length);
  await compileBlocks(blocks);
  // Those that say what they print are run instead, and carry no types.
  const scripts = blocksIn(MANUAL, 'js|javascript').filter((code) => !code.includes('// prints '));
  await compileBlocks(scripts, JAVASCRIPT);
});

// The rest of a recipe needs its framework, and is run by the system tests.
test('what the recipes import from the package is there', async () => {
  const imports = blocksIn(RECIPES, '[cm]?[jt]sx?')
    .map((code) => code.replaceAll(/^const (\{.*\}) = require\((.*)\);/gm, 'import $1 from $2;'))
    .flatMap((code) => found(code, /^(import [^;]* 'tablemesh[^']*';)/gm));
  expect(imports.length).toBeGreaterThan(0);
  await compileBlocks([...new Set(imports)]);
});

test('every link leads to a page and a heading', () => {
  const anchor = (heading) =>
    heading
      .toLowerCase()
      .replaceAll(/[^\w -]/g, '')
      .replaceAll(' ', '-');
  for (const page of PAGES) {
    for (const link of found(read(page), /\]\(([\w./#-]+)\)/g)) {
      const [file, heading] = link.split('#');
      const target = file ? join(dirname(page), file) : page;
      expect(existsSync(join(ROOT, target)), `${link} in ${page}`).toBe(true);
      if (heading) expect.soft(found(read(target), /^#+ (.*)/gm).map(anchor), `${link} in ${page}`).toContain(heading);
    }
  }
});

test('the index lists every page', () => {
  const isListed = (page) => read('docs/README.md').includes(`(${page.replace('docs/', '')})`);
  expect([...GUIDES, ...RECIPES, ...REFERENCE, ...OTHERS].filter((page) => !isListed(page))).toEqual([
    'docs/README.md',
  ]);
});

test('from the README to shared sessions in production is under 2,500 words, code included', () => {
  const path = ['README.md', 'docs/guides/sessions.md', 'docs/guides/production.md'];
  expect(path.map(read).join(' ').split(/\s+/).length).toBeLessThan(2500);
});

test("a guide's code stands on nothing that it only declares", () => {
  expect(GUIDES.filter((page) => /^declare (const|let|function|class) /m.test(read(page)))).toEqual([]);
});

test('the reference lists exactly the error codes', () => {
  const codes = found(read('dist/require/base/error.d.ts'), /'([A-Z_]{4,})'/g);
  expect(found(read('docs/reference/package.md'), /^\| `([A-Z_]+)` \|/gm).sort()).toEqual(codes.sort());
});

test('the testing recipe keeps each of its nodes from reading the environment', () => {
  const calls = found(read('docs/guides/recipes/testing.md'), /\b((?:createNode|sharedNode)\([^)]*\))/g);
  expect(calls.length).toBeGreaterThan(0);
  expect(calls.filter((call) => !/\benv: false\b/.test(call))).toEqual([]);
});
