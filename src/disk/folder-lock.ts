import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { isMainThread } from 'node:worker_threads';
import { codeOf, TablemeshError } from '../base/error.js';
import { hasPid, orElse, pidSpace, startOf } from '../base/process-identity.js';
import { isFull } from './file-system.js';

/** Enough to tell one process from a later one with its pid. The last two are empty where there is no /proc. */
interface Holder {
  readonly pid: number;
  /** The folder's device and inode: a lock that was copied along with the folder locks nothing. */
  readonly folder: string;
  readonly host: string;
  /** The boot and the pid namespace, within which `pid` has meaning. */
  readonly space: string;
  readonly started: string;
  /** For a worker thread, which can end before its process: its id in the system and its start, or `'?'`. */
  readonly thread?: string;
  /** Of a node that shares a `dataDir`: where it listens, and whether its files hold all that earlier nodes left. */
  readonly address?: string;
  readonly gathered?: boolean;
}

export interface FolderLock {
  /** Shows that the holder lives, for when it blocks the timer that does so. */
  touch(): void;
  tell(news: Pick<Holder, 'address' | 'gathered'>): void;
  release(): void;
}

/** On a full disk a lock is an empty file. */
const UNKNOWN: Holder = { pid: 0, folder: '', host: '', space: '?', started: '' };

export const LOCK_NAME = /^lock-[0-9a-f]+$/;
/** A holder touches its lock this often. One whose process cannot be seen from here is judged by that. */
const TOUCH_MS = 500;
const STALE_MS = 4000;
const POLL_MS = 25;
const ATTEMPTS = 3;

function ownIdentity(folder: string): Holder {
  const { dev, ino } = fs.statSync(folder, { bigint: true });
  const space = pidSpace();
  const threadId = Number(orElse(() => fs.readlinkSync('/proc/thread-self'), '').split('/')[2]);
  const thread = isMainThread ? undefined : space && threadId ? `${threadId} ${startOf(threadId)}` : '?';
  return { pid: process.pid, folder: `${dev} ${ino}`, host: hostname(), space, started: startOf(process.pid), thread };
}

function pause(ms: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

/** For a holder in another container or on another host: whether it goes on touching its lock. */
function isTouched(path: string): boolean {
  const touchedAt = (): number => orElse(() => fs.statSync(path).mtimeMs, 0);
  const first = touchedAt();
  for (let leftMs = Math.min(STALE_MS, first + STALE_MS - Date.now()); leftMs > 0; leftMs -= POLL_MS) {
    pause(POLL_MS);
    const latest = touchedAt();
    if (latest !== first) return latest !== 0;
  }
  return false;
}

function isAlive(holder: Holder, own: Holder, path: string): boolean {
  const here = holder.space === own.space && holder.host === own.host;
  if (here && holder.folder !== own.folder) return false;
  if (here && own.space !== '' && holder.thread !== '?') {
    const [id, started] = holder.thread?.split(' ') ?? [holder.pid, holder.started];
    return startOf(Number(id)) === started;
  }
  if (here) {
    if (!hasPid(holder.pid)) return false;
    if (
      holder.pid === own.pid &&
      !holder.thread &&
      Date.now() - orElse(() => fs.statSync(path).mtimeMs, 0) < process.uptime() * 1000
    )
      return true;
  }
  return isTouched(path);
}

/**
 * Takes the folder for this node. Each contender writes a file of its own and then looks
 * for others, so of two that start at once at least one sees the other; both then step back for a random time.
 */
export function lockFolder(folder: string): FolderLock {
  const own = ownIdentity(folder);
  const name = `lock-${randomBytes(8).toString('hex')}`;
  const path = join(folder, name);
  const release = (): void => fs.rmSync(path, { force: true });
  const write = (holder: Holder): void => {
    try {
      fs.writeFileSync(`${path}.new`, JSON.stringify(holder), { mode: 0o600 });
      fs.renameSync(`${path}.new`, path);
    } catch (error) {
      if (!isFull(error)) throw error;
      fs.closeSync(fs.openSync(path, 'a', 0o600));
    } finally {
      fs.rmSync(`${path}.new`, { force: true });
    }
  };
  for (let attempt = 1; ; attempt++) {
    write(own);
    const holder = findHolder(folder, name, own);
    if (!holder) break;
    release();
    if (attempt === ATTEMPTS) throw inUse(folder, holder);
    pause(1 + Math.random() * POLL_MS);
  }
  const timer = setInterval(() => fs.utimes(path, new Date(), new Date(), () => {}), TOUCH_MS).unref();
  return {
    touch: () => orElse(() => fs.utimesSync(path, new Date(), new Date()), undefined),
    // A lock that is gone must stay so.
    tell: (news) => orElse(() => void (fs.existsSync(path) && write({ ...own, ...news })), undefined),
    release() {
      clearInterval(timer);
      orElse(release, undefined);
    },
  };
}

export function inUse(folder: string, holder: Holder): TablemeshError {
  const who = holder === UNKNOWN ? 'another process' : `process ${holder.pid} on ${holder.host}`;
  return new TablemeshError(
    'DATA_DIR_LOCKED',
    `${folder} is in use by ${who}. Give each node a dataDir of its own, or set shareDataDir: true on all of them.`,
  );
}

/** The live holder of a folder. One that is gone has none. */
export function holderOf(folder: string): Holder | undefined {
  try {
    return findHolder(folder, '', ownIdentity(folder));
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

/** Removes the locks of the dead on its way. */
function findHolder(folder: string, ownName: string, own: Holder): Holder | undefined {
  for (const name of fs.readdirSync(folder)) {
    if (name === ownName || !LOCK_NAME.test(name)) continue;
    const path = join(folder, name);
    const text = orElse(() => fs.readFileSync(path, 'utf8'), undefined);
    const holder = text === '' ? UNKNOWN : orElse((): Holder | undefined => JSON.parse(text as string), undefined);
    if (holder && (holder.pid > 0 || holder === UNKNOWN) && isAlive(holder, own, path)) return holder;
    fs.rmSync(path, { force: true });
  }
  return undefined;
}
