import { createHash } from 'node:crypto';
import { readFileSync, readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { threadId } from 'node:worker_threads';
import { codeOf } from './error.js';

export function orElse<Result>(read: () => Result, otherwise: Result): Result {
  try {
    return read();
  } catch {
    return otherwise;
  }
}

function statOf(pid: number): string[] {
  const stat = orElse(() => readFileSync(`/proc/${pid}/stat`, 'latin1'), '');
  return stat.slice(stat.lastIndexOf(')') + 2).split(' ');
}

/** When the process started, in ticks since the boot. Empty if it is gone, or dead and not yet reaped. */
export function startOf(pid: number): string {
  const fields = statOf(pid);
  return fields[0] === 'Z' ? '' : (fields[19] ?? '');
}

/** The boot and the pid namespace, within which a pid has meaning. Empty where there is no /proc. */
export function pidSpace(): string {
  const boot = (): string => readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim();
  const ownProc = orElse(() => readlinkSync('/proc/self') === String(process.pid), false);
  return ownProc ? orElse(() => `${boot()} ${readlinkSync('/proc/self/ns/pid')}`, '') : '';
}

export function hasPid(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) !== 'ESRCH';
  }
}

let ownSpace: string | undefined;
let ownName: string | undefined;

function spaceDigest(): string {
  ownSpace ??= digest(pidSpace() || hostname());
  return ownSpace;
}

/** Names this process or thread, so that another beside it can tell whether it {@link hasEnded}. */
export function processName(): string {
  if (ownName) return ownName;
  // A worker thread can end before its process does, and /proc knows it by an id of the same kind.
  const id = (pidSpace() && orElse(() => Number(readlinkSync('/proc/thread-self').split('/')[2]), 0)) || process.pid;
  ownName = `${spaceDigest()} ${id} ${startOf(id)}`;
  return ownName;
}

export function isOnSameHost(one: string, other: string): boolean {
  return one.split(' ')[0] === other.split(' ')[0];
}

/** False if there is no telling, as for a process on another host. */
export function hasEnded(name: string): boolean {
  const [space, number, started] = name.split(' ');
  const pid = Number(number);
  if (space !== spaceDigest() || !Number.isSafeInteger(pid) || pid <= 0) return false;
  if (!hasPid(pid)) return true;
  // /proc may hide the processes of other users.
  const { 0: state, 19: start = started } = statOf(pid);
  return state === 'Z' || start !== started;
}

/** Names the network that this process binds its addresses in. Empty where there is no /proc. */
export function networkSpace(): string {
  return orElse(() => digest(`${machineName()} ${readlinkSync('/proc/self/ns/net')}`), '');
}

/** The containers of one host have names of their own, but share its kernel and with that its clock. */
function machineName(): string {
  return orElse(() => readFileSync('/proc/sys/kernel/random/boot_id', 'utf8'), hostname());
}

function digest(text: string): string {
  return createHash('sha256').update(text).digest('base64url').slice(0, 12);
}

/** Which clock this thread reads. */
export function location(): { machine: string; process: string } {
  return { machine: digest(machineName()), process: digest(`${hostname()} ${process.pid} ${threadId}`) };
}
