import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, SUBPATHS } from '../package/manifest.js';
import { runTool } from '../package/run.js';

const STRICT = '--ignoreConfig --noEmit --strict --target es2022 --module nodenext --types node --listFiles'.split(' ');

/** Rejects with the compiler's errors, or gives the declaration files of the package that it read. */
async function compile(...parameters) {
  const files = (await runTool('tsc', ...STRICT, ...parameters)).split('\n');
  return files.filter((file) => file.startsWith(join(ROOT, 'dist')));
}

test('types flow from table<User> to options, keys, rows, patterns and listeners', async () => {
  expect(await compile('--skipLibCheck', 'test/types/table.ts')).toContain(
    join(ROOT, 'dist/require/tables/table/table.d.ts'),
  );
});

test('and through transactions, try-locks and schedules', async () => {
  expect(await compile('--skipLibCheck', 'test/types/atomic.ts')).toContain(
    join(ROOT, 'dist/require/coordination/atomic/transaction.d.ts'),
  );
});

test('and from a schema to its table, and from an Api to services and channels', async () => {
  expect(await compile('--skipLibCheck', 'test/types/shapes.ts')).toContain(
    join(ROOT, 'dist/require/tables/table/schema.d.ts'),
  );
});

test('a library can name the types that it passes on, and mix import with require', async () => {
  const files = await compile('--skipLibCheck', '--declaration', 'test/types/library.ts');
  expect(files).toContain(join(ROOT, 'dist/index.d.ts'));
});

test.each([
  ['import', 'nodenext'],
  ['import', 'node16'],
  ['require', 'nodenext'],
])('the declarations for %s compile under %s without skipLibCheck, and have no any', async (way, module) => {
  const entries = Array.from(SUBPATHS.values(), (target) => target[way].types);
  const files = await compile('--skipLibCheck', 'false', '--module', module, ...entries);
  const withoutComments = (file) => readFileSync(file, 'utf8').replace(/\/\*.*?\*\//gs, '');
  expect(files.length).toBeGreaterThan(entries.length);
  expect(files.filter((file) => /\bany\b/.test(withoutComments(file)))).toEqual([]);
});
