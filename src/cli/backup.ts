import { Option } from 'commander';
import type { Reply, Request } from '../admin/protocol.js';
import { unwritten } from '../disk/backups.js';
import type { Client } from './client.js';

export interface BackupFlags {
  allowStale?: boolean;
}

export function allowStaleOption(): Option {
  return new Option('--allow-stale', 'take what the member holds now, though it may lack rows of the cluster');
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
