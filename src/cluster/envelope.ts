import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { malformed } from '../base/error.js';
import { MAX_VALUE_BYTES } from '../base/limits.js';
import { ByteReader } from '../codec/byte-reader.js';
import { ByteWriter } from '../codec/byte-writer.js';
import type { Packed } from '../codec/entry.js';

/** A channel's message as it travels. An empty body is `undefined`. */
export interface Envelope {
  readonly compressed: boolean;
  readonly body: Buffer;
}

export function seal(packed: Packed | undefined, compress: boolean): Envelope {
  const out = new ByteWriter();
  if (packed !== undefined) out.encoded(packed, 'latin1');
  const body = out.written();
  const deflated = compress ? deflateRawSync(body, { level: 1 }) : body;
  return deflated.length < body.length ? { compressed: true, body: deflated } : { compressed: false, body };
}

export function unseal({ compressed, body }: Envelope): Packed | undefined {
  const reader = new ByteReader(compressed ? inflate(body) : body);
  const packed = reader.done ? undefined : reader.packed();
  if (!reader.done) throw malformed('a message goes on after its value');
  return packed;
}

function inflate(body: Buffer): Buffer {
  try {
    return inflateRawSync(body, { maxOutputLength: MAX_VALUE_BYTES + 5 });
  } catch {
    throw malformed('a compressed message is damaged, or too large');
  }
}
