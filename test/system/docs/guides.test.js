import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { programsOf } from '../../docs/programs.js';
import { filesOf } from '../../support/guide.js';

/** A comment of a guide's program says what it prints. */
const PRINTS = /\/\/ .*\bprints (.*)/g;

const programs = readdirSync(new URL('../../../docs/guides', import.meta.url))
  .filter((name) => name.endsWith('.md'))
  .flatMap((name) =>
    Object.entries(filesOf(`docs/guides/${name}`)).map(([file, code]) => ({
      page: `docs/guides/${name}`,
      file,
      lines: Array.from(code.matchAll(PRINTS), ([, line]) => line),
    })),
  )
  .filter(({ lines }) => lines.length > 0);

test('the guides have programs that say what they print', () => expect(programs.length).toBeGreaterThan(10));

test.each(programs)('$file of $page, as it is pasted, prints what it says', async ({ page, file, lines }) => {
  const output = await programsOf(page)(file).prints(`${lines.at(-1)}\n`);
  expect(output).toBe(`${lines.join('\n')}\n`);
});
