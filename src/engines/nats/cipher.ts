import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';

// Unlike AES-GCM, it has no limit on the bytes under one key that a long run of a node could reach.
const AEAD = 'chacha20-poly1305';
const TAG = { authTagLength: 16 };
const FORMAT = 1;
export const KEY_BYTES = 32;

// A packet begins with the format, its kind, the sender's address and a count, which is also the nonce.
const ADDRESS_AT = 2;
const COUNT_AT = 18;
const COUNT_BYTES = 6;
const HEAD_BYTES = COUNT_AT + COUNT_BYTES;
/** What sealing adds to a body. */
export const SEAL_BYTES = HEAD_BYTES + TAG.authTagLength;

/** A NATS message, of which nothing is proved until it is opened. */
export interface Packet {
  readonly subject: string;
  readonly kind: number;
  readonly from: string;
  /** Rises with each packet of its sender. */
  readonly count: number;
  readonly bytes: Buffer;
}

export function readPacket(subject: string, data: Uint8Array): Packet | undefined {
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.length);
  if (bytes.length < SEAL_BYTES || bytes[0] !== FORMAT) return undefined;
  const from = bytes.toString('hex', ADDRESS_AT, COUNT_AT);
  return { subject, kind: bytes[1], from, count: bytes.readUIntLE(COUNT_AT, COUNT_BYTES), bytes };
}

/**
 * Seals the packets of one run of one node. Every key that it seals with belongs to that run alone, and the nonce
 * counts its packets, so no pair of them is used twice. The subject and the head are authenticated too.
 */
export class NatsCipher {
  readonly address = randomBytes(COUNT_AT - ADDRESS_AT).toString('hex');
  /** Seals frames. Greetings hand it to each peer, so one packet serves all, whichever secret each of them shares. */
  readonly key = randomBytes(KEY_BYTES);
  /** The stretched secrets. */
  secrets: readonly Buffer[] = [];
  #count = 0;

  seal(subject: string, kind: number, ...body: Uint8Array[]): Buffer {
    const head = this.#head(kind);
    return Buffer.concat([head, ...encrypt(this.key, subject, head, body)]);
  }

  /** `key` is the sender's. */
  open({ subject, bytes }: Packet, key: Buffer): Buffer | undefined {
    return decrypt(key, subject, bytes.subarray(0, HEAD_BYTES), bytes.subarray(HEAD_BYTES));
  }

  /** Holds one copy of the body for each secret. */
  sealGreeting(subject: string, kind: number, body: Buffer): Buffer {
    const head = this.#head(kind);
    const copies = this.secrets.flatMap((secret) => encrypt(greetingKey(secret, this.address), subject, head, [body]));
    return Buffer.concat([head, ...copies]);
  }

  /** Gives nothing unless the sender has a secret in common with this node. */
  openGreeting({ subject, from, bytes }: Packet, bodyBytes: number, mostCopies: number): Buffer | undefined {
    const size = bodyBytes + TAG.authTagLength;
    const end = Math.min(bytes.length, HEAD_BYTES + mostCopies * size);
    for (const secret of this.secrets) {
      const key = greetingKey(secret, from);
      for (let at = HEAD_BYTES; at + size <= end; at += size) {
        const body = decrypt(key, subject, bytes.subarray(0, HEAD_BYTES), bytes.subarray(at, at + size));
        if (body) return body;
      }
    }
    return undefined;
  }

  #head(kind: number): Buffer {
    const head = Buffer.allocUnsafe(HEAD_BYTES);
    head[0] = FORMAT;
    head[1] = kind;
    head.write(this.address, ADDRESS_AT, 'hex');
    head.writeUIntLE(++this.#count, COUNT_AT, COUNT_BYTES);
    return head;
  }
}

function greetingKey(secret: Buffer, address: string): Buffer {
  return Buffer.from(hkdfSync('sha256', secret, address, 'tablemesh greeting', KEY_BYTES));
}

/** The last 12 bytes of the head: a part of the address, which one key never sees change, and the count. */
function nonceOf(head: Buffer): Buffer {
  return head.subarray(-12);
}

function encrypt(key: Buffer, subject: string, head: Buffer, body: readonly Uint8Array[]): Buffer[] {
  const cipher = createCipheriv(AEAD, key, nonceOf(head), TAG);
  const plaintextLength = body.reduce((bytes, part) => bytes + part.length, 0);
  cipher.setAAD(Buffer.concat([head, Buffer.from(subject)]), { plaintextLength });
  return [...body.map((part) => cipher.update(part)), cipher.final(), cipher.getAuthTag()];
}

function decrypt(key: Buffer, subject: string, head: Buffer, sealed: Buffer): Buffer | undefined {
  const plaintextLength = sealed.length - TAG.authTagLength;
  const decipher = createDecipheriv(AEAD, key, nonceOf(head), TAG);
  decipher.setAAD(Buffer.concat([head, Buffer.from(subject)]), { plaintextLength });
  decipher.setAuthTag(sealed.subarray(plaintextLength));
  const body = decipher.update(sealed.subarray(0, plaintextLength));
  try {
    decipher.final();
    return body;
  } catch {
    return undefined;
  }
}
