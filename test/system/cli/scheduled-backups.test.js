import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspectFile } from 'tablemesh';
import { expect, test, vi } from 'vitest';
import { ScheduledBackups } from '../../../dist/cli/scheduled-backups.js';
import { runJson, serve } from '../../cli/command.js';
import { eventually, scratchFolder, startNode } from '../../support/nodes.js';

const taken = ({ stderr }) => stderr.match(/Took a backup/g)?.length ?? 0;
const dumpsIn = (folder) => readdirSync(folder).filter((name) => name.endsWith('.tmd'));

async function stop(server) {
  server.child.kill('SIGTERM');
  expect((await server.ended).code).toBe(0);
}

test('serve takes backups, reports those that fail, and keeps the good ones through a restart with no rows', async () => {
  const folder = join(scratchFolder(), 'backups');
  const flags = ['--backup-dir', folder, '--backup-every', '200ms', '--keep', '2', '--metrics', '127.0.0.1:0'];
  writeFileSync(folder, 'in the way');
  const server = await serve(flags);
  const get = async (path) => (await fetch(`http://${server.metrics}/${path}`)).text();
  await eventually(async () =>
    expect(await get('health')).toMatch(/"degraded".*backup: the last one failed\. Cannot make the folder/),
  );
  expect(await get('metrics')).toMatch(
    /problems\{kind="backup"\} 1\n.*backup_last_success_timestamp_seconds 0\n.*backup_failures_total [1-9]/s,
  );
  await runJson(server, ['set', 't', 'k', '1']);
  rmSync(folder);
  await eventually(() => expect(taken(server)).toBeGreaterThan(3));
  expect(JSON.parse(await get('health'))).toEqual({ status: 'ok', problems: [] });
  expect(await get('metrics')).toMatch(/backup_last_success_timestamp_seconds \d{10}/);
  await stop(server);
  const good = dumpsIn(folder);
  expect([good.length, readdirSync(folder)]).toEqual([2, good]);

  const emptied = await serve(flags);
  await eventually(() => expect(taken(emptied)).toBeGreaterThan(3));
  await stop(emptied);
  const infos = await Promise.all(dumpsIn(folder).map((name) => inspectFile(join(folder, name))));
  expect(infos.map(({ rows }) => rows)).toEqual([1, 1, 0, 0]);
});

test('a restart takes no backup before it is due', async () => {
  const folder = scratchFolder();
  const flags = ['--backup-dir', folder, '--backup-every', '30d'];
  const first = await serve(flags);
  await eventually(() => expect(taken(first)).toBe(1));
  await stop(first);
  const second = await serve(flags);
  await runJson(second, ['tables']);
  await stop(second);
  expect(readdirSync(folder)).toHaveLength(1);
});

test('a backup that does not end is overdue', async () => {
  const node = await startNode();
  vi.spyOn(node, 'dump').mockReturnValue(new Promise(() => {}));
  const backups = new ScheduledBackups(node, { folder: scratchFolder(), everyMs: 100 });
  void backups.run(new AbortController().signal);
  expect(node.health().status).toBe('ok');
  await eventually(() => expect(node.health().problems).toEqual(['backup: one is overdue. There is no good one yet.']));
});
