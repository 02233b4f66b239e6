import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { onTestFinished } from 'vitest';
import { DEFAULT_SETTINGS } from '../../dist/base/settings.js';
import { realFileSystem } from '../../dist/disk/file-system.js';

// The layout of a file, written from docs/how-it-works/formats.md and not from the source.

const words = (...numbers) => Buffer.concat(numbers.map((number) => Buffer.from(new Uint32Array([number]).buffer)));

export function parseFile(bytes) {
  const blocks = [];
  for (let at = 24; at < bytes.length; at += 12 + blocks.at(-1).length)
    blocks.push(bytes.subarray(at + 12, at + 12 + bytes.readUInt32LE(at)));
  return { version: bytes.readUInt32LE(8), kind: bytes.readUInt32LE(12), salt: bytes.readUInt32LE(16), blocks };
}

/** With every checksum right, whatever the blocks hold. */
export function buildFile({ version, kind, salt, blocks }) {
  const head = Buffer.concat([Buffer.from('89544d4553480d0a', 'hex'), words(version, kind, salt)]);
  return blocks.reduce(
    (file, payload) => {
      const header = words(payload.length, crc32(payload));
      return Buffer.concat([file, header, words(crc32(header, (salt ^ file.length) >>> 0)), payload]);
    },
    Buffer.concat([head, words(crc32(head))]),
  );
}

export function flip(bytes, at) {
  const changed = Buffer.from(bytes);
  changed[at] ^= 0x10;
  return changed;
}

export function rewrite(path, change) {
  writeFileSync(path, change(readFileSync(path)));
}

/** Each file's name, and its bytes as hex. */
export function contentsOf(folder) {
  return Object.fromEntries(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name), 'hex')]));
}

/** Nodes that are made from now until the test ends compact a log of this length. */
export function compactAfter(bytes) {
  const usual = DEFAULT_SETTINGS.compactAfterBytes;
  DEFAULT_SETTINGS.compactAfterBytes = bytes;
  onTestFinished(() => {
    DEFAULT_SETTINGS.compactAfterBytes = usual;
  });
}

/** Until the test ends, `method` of each file that is opened goes through `around(run, parameters, path)`. */
export function intercept(method, around) {
  const { open } = realFileSystem;
  realFileSystem.open = (path, mode) => {
    const file = open(path, mode);
    const run = file[method].bind(file);
    file[method] = (...parameters) => around(run, parameters, path);
    return file;
  };
  onTestFinished(() => {
    realFileSystem.open = open;
  });
}

/** A disk on which, while it is full, a write gets half way and fails. */
export function fillableDisk() {
  let full = false;
  intercept('write', (write, [position, bytes]) => {
    write(position, full ? bytes.subarray(0, bytes.length >> 1) : bytes);
    if (full) throw Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });
  });
  return {
    fill() {
      full = true;
    },
    free() {
      full = false;
    },
  };
}
