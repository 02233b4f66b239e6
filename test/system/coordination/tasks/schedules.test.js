import { join } from 'node:path';
import { expect, test } from 'vitest';
import { filesOf, linkedProject } from '../../../support/guide.js';
import { eventually } from '../../../support/nodes.js';
import { Site } from '../../consensus/hosts.js';

test("the guide's job runs no time twice as its processes are killed, and goes on in the last", async () => {
  const code = filesOf('docs/guides/tasks.md')['invoices.mjs'].replace('0 3 * * *', '* * * * * *');
  const [project, host] = [linkedProject({ 'invoices.mjs': code }), await new Site().add('host')];
  const programs = [1, 2, 3].map(() => host.spawn([process.execPath, join(project, 'invoices.mjs')]));
  const timesOf = ({ output }) => output.match(/(?<=invoices of )\S+/g) ?? [];
  for (const left = new Set(programs); left.size > 0; ) {
    const holder = await eventually(
      () => [...left].find((one) => timesOf(one).length >= 2) ?? expect.fail('None runs.'),
      60_000,
    );
    await holder.kill();
    left.delete(holder);
  }
  const times = programs.flatMap(timesOf);
  expect(times).toEqual([...new Set(times)]);
}, 180_000);
