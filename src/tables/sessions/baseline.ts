import { malformed } from '../../base/error.js';
import { type Entry, headOf } from '../../codec/entry.js';
import { MAX_STAMP, RecordWriter, readRecords } from '../../codec/records.js';
import type { Baseline } from './calls.js';
import { type Folded, isVersioned } from './fold.js';

// A client keeps its request's baseline, so that any member can take the save.

const HEAD = headOf('s', 'sessions');

/** As plain data. */
export function packBaseline({ content, expiry, deadline, takenAt }: Baseline): unknown {
  const out = new RecordWriter();
  if (Array.isArray(content)) for (const entry of content) out.entry(HEAD, entry);
  return [Array.isArray(content) ? out.take() : content, expiry?.at, expiry?.lifetimeMs, deadline, takenAt];
}

/** It checks what could reach an entry, since a peer closes the link that brings it a bad one. */
export function unpackBaseline(id: string, packed: unknown): Baseline {
  const [given, ...numbers] = Array.isArray(packed) ? packed : [];
  const [at, lifetimeMs, deadline, takenAt] = numbers;
  const entries: Entry[] = [];
  if (Buffer.isBuffer(given)) readRecords(given, { entry: (_, entry) => entries.push(entry) });
  if ((entries.length === 0 && !isFolded(given)) || !numbers.every((one) => one === undefined || Number.isFinite(one)))
    throw malformed("a session's baseline is not one");
  return { id, content: entries.length > 0 ? entries : given, expiry: { at, lifetimeMs }, deadline, takenAt };
}

function isFolded(given: Partial<Folded> | undefined): boolean {
  const isWhole = (value: unknown, most: number): boolean =>
    Number.isSafeInteger(value) && (value as number) >= 0 && (value as number) <= most;
  const { fields, versions, era, cut, deadline } = given ?? {};
  return (
    fields instanceof Map &&
    versions instanceof Map &&
    [era, ...versions.values()].every(isVersioned) &&
    isWhole(cut, MAX_STAMP) &&
    isWhole(deadline, Number.MAX_SAFE_INTEGER)
  );
}
