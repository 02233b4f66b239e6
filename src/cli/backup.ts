import { Option } from 'commander';
import type { Reply, Request } from '../admin/protocol.js';
import { unwritten } from '../disk/backups.js';
import type { Client } from './client.js';
import type { CommonFlags } from './flags.js';

export interface BackupFlags {
  allowStale?: boolean;
}

/** The member waits for as long as `--timeout`, and then needs time to say what it waited for. */
const ANSWER_MS = 5000;
const MAX_WAIT_MS = 2 ** 30;

export function allowStaleOption(): Option {
  return new Option('--allow-stale', 'take what the member holds now, though it may lack rows of the cluster');
}

/** Starts the job of a dump or an export. `replaced` is the file that it would take the place of, if that has rows. */
export async function startBackup(
  client: Client,
  { allowStale, timeout }: CommonFlags & BackupFlags,
  request: Pick<Request<'backup'>, 'tables' | 'logouts'>,
  replaced: string | undefined,
): Promise<Reply<'backup'>> {
  const timeoutMs = Math.min(timeout, MAX_WAIT_MS);
  const reply = await client.ask('backup', { ...request, allowStale, timeoutMs }, timeoutMs + ANSWER_MS);
  if (replaced !== undefined && !reply.written && !allowStale) throw unwritten(replaced, '--allow-stale');
  return reply;
}
