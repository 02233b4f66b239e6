import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { threadId } from 'node:worker_threads';
import type { Location } from '../cluster/time-vote.js';

/** The containers of one host have names of their own, but share its kernel and with that its clock. */
function machineName(): string {
  try {
    return readFileSync('/proc/sys/kernel/random/boot_id', 'utf8');
  } catch {
    return hostname();
  }
}

function digest(text: string): string {
  return createHash('sha256').update(text).digest('base64url').slice(0, 12);
}

export function location(): Location {
  return { machine: digest(machineName()), process: digest(`${hostname()} ${process.pid} ${threadId}`) };
}
