import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

async function mebibytesAfter(workload) {
  const program = fileURLToPath(new URL('footprint.js', import.meta.url));
  const { stdout } = await promisify(execFile)(process.execPath, ['--expose-gc', program, workload]);
  return JSON.parse(stdout) / 2 ** 20;
}

test.each(['cache', 'tags', 'fetch', 'ordered', 'indexed', 'counters', 'watched', 'sessions'])(
  'keys that were cut from 48 MiB of text do not keep it alive: %s',
  async (workload) => expect(await mebibytesAfter(workload)).toBeLessThan(5),
);

test.each(['booleans', 'overwritten', 'tagged', 'long keys'])(
  'a full cache with a maxBytes of 8 MiB takes about that: %s',
  async (workload) => {
    const taken = await mebibytesAfter(workload);
    expect(taken).toBeGreaterThan(4);
    expect(taken).toBeLessThan(11);
  },
);
