import { lstatSync, mkdtempSync, rmSync } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { orElse } from '../base/process-identity.js';
import { atExit } from '../base/real-runtime.js';
import { isLoopback } from './address.js';

// Two processes of one user on one host move their link from TLS to a Unix socket, which halves a round trip. The one
// that dials listens on a file, and names it over TLS. The file goes once the other has connected, or has declined.

const PREFIX = 'tablemesh-link-';
const OFFER = new RegExp(`^(${PREFIX}\\w{6}) (\\d+) (\\d+)$`);
/** macOS takes no more, and a longer path would be cut short. */
const MAX_PATH_BYTES = 103;

export interface Offer {
  /** For the other end's {@link takeOffer}. */
  readonly text: string;
  /** Removes the file. */
  close(): void;
}

function pathIn(folder: string): string {
  return join(folder, 'socket');
}

/** Gives nothing if the other end of `connection` is on another host, or no file can be made. */
export function makeOffer(connection: Socket, taken: (socket: Socket) => void): Offer | undefined {
  const { localAddress, localPort, remoteAddress = '', remotePort } = connection;
  const isNear = localAddress === remoteAddress || isLoopback(remoteAddress);
  const prefix = join(tmpdir(), PREFIX);
  if (!isNear || !process.getuid || Buffer.byteLength(pathIn(`${prefix}XXXXXX`)) > MAX_PATH_BYTES) return undefined;
  // Only its owner can open such a folder.
  const folder = orElse(() => mkdtempSync(prefix), '');
  if (folder === '') return undefined;
  const server = createServer((socket) => {
    close();
    taken(socket);
  });
  const close = (): void => {
    cancelAtExit();
    server.close();
    orElse(() => rmSync(folder, { recursive: true, force: true }), undefined);
  };
  const cancelAtExit = atExit(close);
  // Without `exclusive`, a worker of node:cluster would have its primary listen.
  orElse(() => server.on('error', close).listen({ path: pathIn(folder), exclusive: true }), undefined);
  return { text: `${basename(folder)} ${localPort} ${remotePort}`, close };
}

/** Gives nothing unless the folder is this user's. Nor if the ports differ: a proxy in between is not to be bypassed. */
export function takeOffer(connection: Socket, text: unknown): Promise<Socket | undefined> {
  const [, name, from, to] = OFFER.exec(String(text)) ?? [];
  return new Promise<Socket | undefined>((resolve) => {
    if (Number(from) !== connection.remotePort || Number(to) !== connection.localPort) return resolve(undefined);
    const folder = join(tmpdir(), name);
    const stats = lstatSync(folder);
    if (!stats.isDirectory() || stats.uid !== process.getuid?.() || stats.mode & 0o077) return resolve(undefined);
    const socket = connect(pathIn(folder), () => resolve(socket)).on('error', () => resolve(undefined));
  }).catch(() => undefined);
}
