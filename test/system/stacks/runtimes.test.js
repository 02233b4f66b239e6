import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { ROOT } from '../../package/manifest.js';
import { scratchFolder } from '../../support/nodes.js';
import { installed } from '../programs.js';

test.each([
  ['Bun', 'bun', []],
  ['Deno', 'deno', ['run', '--allow-all', '--no-lock']],
])('on %s a local store works, and a node that would link is refused by that name', async (name, program, flags) => {
  const home = scratchFolder();
  const env = { HOME: home, TMPDIR: home, DO_NOT_TRACK: '1', DENO_NO_UPDATE_CHECK: '1' };
  const script = join(ROOT, 'test/package/other-runtime.js');
  const { stdout } = await promisify(execFile)(installed(program), [...flags, script, join(home, 'data')], { env });
  const refusal = { code: 'LISTEN_FAILED', message: expect.stringContaining(`on ${name},`) };
  expect(JSON.parse(stdout)).toEqual({ kept: 1, refusals: [refusal, refusal] });
});
