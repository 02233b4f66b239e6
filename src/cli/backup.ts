import { Option } from 'commander';
import type { Reply, Request } from '../admin/protocol.js';
import { wholeNumber } from '../base/options.js';
import { unwritten } from '../disk/backups.js';
import type { Client } from './client.js';
import { obeying, parseDigits } from './flags.js';

export interface BackupFlags {
  allowStale?: boolean;
}

export function allowStaleOption(): Option {
  return new Option('--allow-stale', 'take what the member holds now, though it may lack rows of the cluster');
}

export function keepOption(): Option {
  return new Option(
    '--keep <n>',
    "remove the folder's older dumps of these tables, past this many (default: keep all)",
  ).argParser(obeying(wholeNumber(1), parseDigits));
}

/** Starts the job of a dump or an export. `replaced` is the file that it would take the place of, if that has rows. */
export async function startBackup(
  client: Client,
  { allowStale }: BackupFlags,
  request: Pick<Request<'backup'>, 'tables' | 'logouts'>,
  replaced: string | undefined,
): Promise<Reply<'backup'>> {
  const reply = await client.askToWait('backup', { ...request, allowStale });
  if (replaced !== undefined && !reply.written && !allowStale) throw unwritten(replaced, '--allow-stale');
  return reply;
}
