import { createHash, randomBytes, scrypt } from 'node:crypto';
import { chmod, link, mkdir, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { codeOf, messageOf, TablemeshError } from '../base/error.js';

export const MIN_SECRET_LENGTH = 16;

export interface SharedKey {
  /** Names the key in the clear, and tells nothing of it. */
  readonly id: string;
  readonly key: Buffer;
}

/** The folder of what one user's nodes on one host share. */
export function userFolder(): string {
  return join(homedir(), '.tablemesh');
}

/** Stretches a secret into a 32-byte key, a different one for each `purpose`. */
export function stretch(secret: string, purpose: string): Promise<SharedKey> {
  return new Promise((resolve, reject) => {
    scrypt(secret, `tablemesh ${purpose} 1`, 32, (error, key) => {
      if (error) reject(error);
      else resolve({ key, id: createHash('sha256').update('id').update(key).digest('hex').slice(0, 16) });
    });
  });
}

/** The keys of links. A failure is left for whoever awaits them. */
export function linkKeys(secrets: readonly string[]): Promise<SharedKey[]> {
  const keys = stretchAll(secrets);
  keys.catch(() => {});
  return keys;
}

async function stretchAll(secrets: readonly string[]): Promise<SharedKey[]> {
  // Both take `pskCallback` and make no use of it, which would look like a wrong secret.
  const runtime = ['Bun', 'Deno'].find((name) => process.versions[name.toLowerCase()]);
  if (runtime) {
    throw new TablemeshError(
      'LISTEN_FAILED',
      `A node cannot link to others on ${runtime}, which lacks TLS with a pre-shared key. Run it on Node.js.`,
    );
  }
  const all = secrets.length > 0 ? secrets : [await userSecret()];
  return Promise.all(all.map((secret) => stretch(secret, 'link')));
}

/** The secret of nodes that were given none: one for each user, made on first use. */
export async function userSecret(): Promise<string> {
  let path = 'the home folder';
  try {
    path = join(userFolder(), 'secret');
    const { uid, mode } = await stat(path).catch(() => create(path).then(() => stat(path)));
    if (process.getuid && uid !== process.getuid()) throw new Error('it belongs to another user');
    if (process.getuid && mode & 0o077) await chmod(path, 0o600);
    const secret = (await readFile(path, 'utf8')).trim();
    if (secret.length < MIN_SECRET_LENGTH) throw new Error('it is too short; delete it to get a new one');
    return secret;
  } catch (cause) {
    const message = `Cannot use the secret file in ${path}: ${messageOf(cause)}. Or set the secret option, or TABLEMESH_SECRET.`;
    throw new TablemeshError('FILE_ERROR', message, { cause });
  }
}

/** Written whole under another name, then linked: of several that start at once one wins, and none reads half a file. */
async function create(path: string): Promise<void> {
  await mkdir(userFolder(), { recursive: true, mode: 0o700 });
  const draft = `${path}.${randomBytes(8).toString('hex')}`;
  try {
    await writeFile(draft, `${randomBytes(32).toString('base64url')}\n`, { mode: 0o600, flag: 'wx', flush: true });
    await link(draft, path);
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error;
  } finally {
    await rm(draft, { force: true });
  }
}
