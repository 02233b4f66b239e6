import { createHash } from 'node:crypto';

const MAX_PLAIN_LENGTH = 256;

/** A long key is stored as its hash: a client may choose it, and must not be able to make the store fail. */
export function shortKey(key: string): string {
  return key.length <= MAX_PLAIN_LENGTH ? key : createHash('sha256').update(key).digest('base64');
}
