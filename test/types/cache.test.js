import { expect, test } from 'vitest';
import { runTool } from '../package/run.js';

test("a loader's key has the type of the key that was fetched", async () => {
  const flags = '--ignoreConfig --noEmit --strict --skipLibCheck --target es2022 --module nodenext --types node';
  expect(await runTool('tsc', ...flags.split(' '), 'test/types/cache.ts')).toBe('');
});
