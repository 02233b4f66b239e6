import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, SUBPATHS } from '../package/manifest.js';
import { compileBlocks } from '../support/guide.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const pagesIn = (folder) =>
  readdirSync(join(ROOT, folder)).flatMap((name) => (name.endsWith('.md') ? [`${folder}/${name}`] : []));
const GUIDES = pagesIn('docs');
const RECIPES = pagesIn('docs/recipes');
const MANUAL = ['README.md', 'CONTRIBUTING.md', 'CHANGELOG.md', ...GUIDES];
const PAGES = [...MANUAL, ...RECIPES];
const found = (text, pattern) => Array.from(text.matchAll(pattern), ([, match]) => match);
const blocksIn = (pages, languages) =>
  pages.flatMap((page) => found(read(page), new RegExp(`^\`\`\`(?:${languages})\\n(.*?)^\`\`\``, 'gms')));

/** An app declares the fields of its sessions, and an example in JavaScript cannot. */
const JAVASCRIPT = {
  extension: 'js',
  files: {
    'session.d.ts': `import 'express-session';
      declare module 'express-session' { interface SessionData { user: string; visits: number } }`,
  },
};

test('every code block type-checks on its own', async () => {
  const blocks = blocksIn(MANUAL, 'ts|typescript');
  expect(blocks.length).toBeGreaterThan(GUIDES.length);
  await compileBlocks(blocks);
  await compileBlocks(blocksIn(MANUAL, 'js|javascript'), JAVASCRIPT);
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

test('the README lists every guide and recipe', () => {
  expect([...GUIDES, ...RECIPES].filter((page) => !read('README.md').includes(`(${page})`))).toEqual([]);
});

test('the reference lists exactly the error codes', () => {
  const codes = found(read('dist/require/base/error.d.ts'), /'([A-Z_]{4,})'/g);
  expect(found(read('docs/reference.md'), /^\| `([A-Z_]+)` \|/gm).sort()).toEqual(codes.sort());
});

test('the guides name every export, and every field of an exported options type', () => {
  const words = new Set(GUIDES.flatMap((page) => read(page).match(/\w+/g)));
  const declarations = readdirSync(join(ROOT, 'dist'), { recursive: true })
    .filter((file) => file.endsWith('.d.ts'))
    .map((file) => read(join('dist', file)))
    .join('\n');
  for (const [subpath, target] of SUBPATHS) {
    const types = read(target.require.types);
    const listed = found(types, /^export (?:type )?\{(.*?)\}/gms).flatMap((list) => found(list, /(\w+)\s*(?:,|$)/g));
    const names = [...listed, ...found(types, /^export (?:declare )?(?:class|function|const|interface|type) (\w+)/gm)];
    const fields = names
      .filter((name) => name.endsWith('Options'))
      .flatMap((name) => found(declarations, new RegExp(`^export interface ${name}\\b.*?\\{(.*?)^\\}`, 'gms')))
      .flatMap((body) => found(body, /^ {4}(?:readonly )?(\w+)\??[:(]/gm));
    expect(names.length, subpath).toBeGreaterThan(0);
    expect
      .soft(
        [...names, ...fields].filter((name) => !words.has(name)),
        subpath,
      )
      .toEqual([]);
    expect.soft(read('docs/reference.md')).toContain(`\`${subpath}\``);
  }
});
