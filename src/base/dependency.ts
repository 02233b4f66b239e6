import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { codeOf, messageOf, TablemeshError } from './error.js';
import moduleFolders from './module-folders.cjs';

/** Where each range of `peerDependencies` begins. npm enforces those; pnpm, Yarn and `--legacy-peer-deps` do not. */
const OLDEST_VERSIONS = {
  '@fastify/rate-limit': '8.0.0',
  '@fastify/session': '10.0.0',
  '@nats-io/transport-node': '3.0.0',
  '@nestjs/throttler': '6.0.0',
  etcd3: '1.1.2',
  'express-session': '1.17.0',
  fastify: '4.0.0',
  next: '15.0.0',
  'prom-client': '15.0.0',
  // Its range is open, so that an app which is leaving an older one can install this package.
  redis: '4.6.0',
  'socket.io-adapter': '2.5.5',
  unstorage: '1.10.0',
  yjs: '13.6.0',
} as const;

type Peer = keyof typeof OLDEST_VERSIONS;

/**
 * Requires one package, and gives what that throws to `failed`. Each is a `.cts` file of its own, with the package's
 * name written out inside a `try`: a bundler then takes the package in if it is installed, and goes on if it is not.
 */
export type Require = (failed: (error: unknown) => never) => unknown;

/** Loads an optional peer dependency of `subpath`. A static import would fail without saying what to install. */
export function loadDependency<Module>(subpath: string, name: Peer, load: Require): Module {
  checkVersion(subpath, name);
  return load((cause) => {
    // The later lines list the files that led here, and are the package's own if it lacks a dependency itself.
    const [missing] = messageOf(cause).split(/\n| from /);
    if (!String(codeOf(cause)).endsWith('MODULE_NOT_FOUND') || !missing.includes(name)) throw cause;
    const message = `${needer(subpath)} needs the package ${name}. Run: npm install ${name}`;
    throw new TablemeshError('MISSING_DEPENDENCY', message, { cause });
  }) as Module;
}

/** Refuses a peer of `subpath` that is installed, and too old. */
export function checkVersion(subpath: string, ...names: Peer[]): void {
  for (const name of names) {
    const version = installedVersion(name);
    if (version !== undefined && isBefore(version, OLDEST_VERSIONS[name])) throw tooOld(subpath, name, version);
  }
}

export function tooOld(subpath: string, name: Peer, version = 'an older one'): TablemeshError {
  return new TablemeshError(
    'MISSING_DEPENDENCY',
    `${needer(subpath)} needs ${name} ${OLDEST_VERSIONS[name]} or later, and found ${version}. Run: npm install ${name}@latest`,
  );
}

function needer(subpath: string): string {
  return subpath === 'cli' ? 'This command' : `tablemesh/${subpath}`;
}

/** It reads the file, since a package's `exports` may hide its manifest from `require`. */
function installedVersion(name: string): string | undefined {
  for (const folder of moduleFolders()) {
    try {
      return String(JSON.parse(readFileSync(join(folder, name, 'package.json'), 'utf8')).version);
    } catch {
      // It is not in this folder.
    }
  }
  return undefined;
}

function isBefore(version: string, other: string): boolean {
  const [ours, theirs] = [version, other].map((text) => text.split('.', 3).map((part) => Number.parseInt(part, 10)));
  return (ours[0] - theirs[0] || ours[1] - theirs[1] || ours[2] - theirs[2]) < 0;
}
