import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ROOT, SUBPATHS } from '../package/manifest.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const found = (text, pattern) => Array.from(text.matchAll(pattern), ([, match]) => match);
const wordsIn = (texts) => new Set(texts.flatMap((text) => text.match(/\w+/g) ?? []));
const BLOCK = /^```\w*\n(.*?)^```/gms;
const spansIn = (text) => found(text.replaceAll(BLOCK, ''), /`([^`]+)`/g);

const PACKAGE = read('docs/reference/package.md');
const DECLARATIONS = readdirSync(join(ROOT, 'dist/require'), { recursive: true })
  .filter((file) => file.endsWith('.d.ts'))
  .map((file) => read(join('dist/require', file)))
  .join('\n');

function sectionOfPackage(anchor) {
  return PACKAGE.split(/^## /m).find((text) => text.split('\n')[0].toLowerCase().replaceAll(' ', '-') === anchor);
}

/** Each table of a text, as rows of cells. The first row is its head. */
function tablesIn(text) {
  const cellsOf = (line) =>
    line
      .split(/(?<!\\)\|/)
      .slice(1, -1)
      .map((cell) => cell.trim());
  return found(text, /((?:^\|.*\n)+)/gm).map((table) => table.trim().split('\n').map(cellsOf));
}

/** The reference pages, and the sections of package.md, that the table of imports gives for an entry point. */
function referenceOf(subpath) {
  let imports;
  const links = tablesIn(sectionOfPackage('imports'))[0].flatMap(([first, , page]) => {
    imports = first || imports;
    return spansIn(imports).includes(subpath) ? found(page, /\]\(([\w-]+\.md|#[\w-]+)[^)]*\)/g) : [];
  });
  return links
    .map((link) => (link.startsWith('#') ? sectionOfPackage(link.slice(1)) : read(`docs/reference/${link}`)))
    .join('\n');
}

function exportsOf(target) {
  const types = read(target.require.types);
  const listed = found(types, /^export (?:type )?\{(.*?)\}/gms).flatMap((list) => found(list, /(\w+)\s*(?:,|$)/g));
  return [...listed, ...found(types, /^export (?:declare )?(?:class|function|const|interface|type) (\w+)/gm)];
}

const EXPORTED = new Set([...SUBPATHS.values()].flatMap(exportsOf));

/** With those that it inherits, unless they come from an exported type, which has a page of its own. */
function fieldsOf(type) {
  const [, head, body] = new RegExp(`^export interface ${type}\\b(.*?)\\{$(.*?)^\\}`, 'ms').exec(DECLARATIONS);
  const bases = found(head, /(?:extends|,) (\w+Options)\b/g).filter((base) => !EXPORTED.has(base));
  return [...found(body, /^ {4}(?:readonly )?(\w+)\??[:(]/gm), ...bases.flatMap(fieldsOf)];
}

/** The code that heads a table's row or stands in a column of options, and the braces of each signature. */
function describedOptions(text) {
  const cells = tablesIn(text).flatMap(([head, ...rows]) =>
    rows.flatMap((row) => row.filter((_, at) => at === 0 || /^Options?$/.test(head[at]))),
  );
  return wordsIn([...cells.flatMap(spansIn), ...spansIn(text).flatMap((span) => found(span, /\{([^}]*)\}/g))]);
}

describe.each([...SUBPATHS])('the reference of %s', (subpath, target) => {
  const names = exportsOf(target);

  test('shows each export as code', () => {
    const text = referenceOf(subpath);
    const code = wordsIn([...found(text, BLOCK), ...spansIn(text)]);
    expect(PACKAGE).toContain(`\`${subpath}\``);
    expect(names.length).toBeGreaterThan(0);
    expect(names.filter((name) => !code.has(name))).toEqual([]);
  });

  test('has a row or a signature for each field of an options type', () => {
    const described = describedOptions(referenceOf(subpath));
    const missing = (type) => fieldsOf(type).flatMap((field) => (described.has(field) ? [] : `${type}.${field}`));
    expect(names.filter((name) => name.endsWith('Options')).flatMap(missing)).toEqual([]);
  });
});
