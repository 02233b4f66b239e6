import type { Commit, Outcome } from '../admin/protocol.js';
import { listNames } from '../disk/restore-choice.js';
import { Columns } from './columns.js';
import { count, formatNumber, print, say } from './output.js';

const DONE = { restore: 'Restored', import: 'Imported' };
const COUNTS = ['added', 'changed', 'removed', 'same', 'skipped', 'expired'] as const;

/** A dry run's account is what it was run for, so that is data. */
export async function tellOutcome(
  command: keyof typeof DONE,
  outcome: Outcome,
  { dryRun, reviveMs }: Commit,
): Promise<void> {
  const { written, skipped, expired, deleted, leftOut, tables } = outcome;
  const others = Object.entries({ skipped, expired, deleted }).filter(([, rows]) => rows > 0);
  const rest = others.map(([what, rows]) => `${formatNumber(rows)} ${what}`).join(', ');
  const rows = `${count(written, 'row')}${rest && ` (${rest})`}`;
  const titles = COUNTS.map((name) => name.toUpperCase());
  const lines = new Columns(['TABLE', ...titles], titles).lines(
    tables.map((table) => [table.name, ...COUNTS.map((name) => formatNumber(table[name]))]),
  );
  if (dryRun) await print([...lines, `Would ${command} ${rows}. Nothing was changed.`]);
  else for (const line of [...(command === 'restore' ? lines : []), `${DONE[command]} ${rows}.`]) say(line);
  if (leftOut.length > 0)
    say(`Left out ${listNames(leftOut)}: a cache or rate limit that is in use is restored only if --table names it.`);
  if (expired > 0 && reviveMs === undefined)
    say('To load expired rows too, give them a new lifetime, as in --revive 1h.');
}
