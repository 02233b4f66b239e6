import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MAIN } from '../../cli/command.js';
import { programsOf } from '../../docs/programs.js';

const PAGE = 'docs/guides/getting-started.md';

test('the programs and commands of the guide print what it says', async () => {
  const node = programsOf(PAGE);
  const watcher = node('watch.mjs');
  await watcher.prints('holding []');
  for (const logins of [1, 2])
    expect(await node('login.mjs', 'ann').ended).toEqual({ code: 0, output: `{ name: 'ann', logins: ${logins} }\n` });
  await watcher.prints("set ann { name: 'ann', logins: 2 }");

  const text = readFileSync(new URL(`../../../${PAGE}`, import.meta.url), 'utf8');
  const commands = Array.from(text.matchAll(/^npx tablemesh (.* --discovery local .*)$/gm), ([, line]) => line);
  expect(await Promise.all(commands.map((line) => node(MAIN, ...line.split(' ')).ended))).toEqual([
    { code: 0, output: expect.stringMatching(/\bok\b/) },
    { code: 0, output: expect.stringMatching(/"logins": ?2/) },
  ]);

  expect(await watcher.kill('SIGINT')).toMatchObject({ code: 0 });
  await node('watch.mjs').prints("holding [ { name: 'ann', logins: 2 } ]");
});
