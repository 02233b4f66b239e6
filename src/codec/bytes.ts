/** A buffer with a view of it, for reading words. */
export interface Bytes {
  readonly bytes: Buffer;
  readonly view: DataView;
}

/** Below this a loop beats the call to the native copy. */
const SHORT_BYTES = 320;

export function bytesOf(bytes: Buffer): Bytes {
  return { bytes, view: new DataView(bytes.buffer, bytes.byteOffset, bytes.length) };
}

export function copyBytes(from: Bytes, start: number, end: number, to: Bytes, at: number): void {
  const size = end - start;
  if (size > SHORT_BYTES || size < 4) {
    from.bytes.copy(to.bytes, at, start, end);
    return;
  }
  const source = from.view;
  const target = to.view;
  for (let done = 0; done < size - 4; done += 4) target.setInt32(at + done, source.getInt32(start + done, true), true);
  target.setInt32(at + size - 4, source.getInt32(end - 4, true), true);
}

export function sameBytes(one: Bytes, start: number, end: number, other: Bytes, at: number): boolean {
  const size = end - start;
  if (at + size > other.bytes.length) return false;
  let done = 0;
  for (; done + 4 <= size; done += 4) {
    if (one.view.getInt32(start + done, true) !== other.view.getInt32(at + done, true)) return false;
  }
  for (; done < size; done++) if (one.bytes[start + done] !== other.bytes[at + done]) return false;
  return true;
}

/** Of bytes that were checked before. */
export function varintAt(bytes: Buffer, start: number): number {
  let value = 0;
  for (let at = start, shift = 0; ; at++, shift += 7) {
    value |= (bytes[at] & 0x7f) << shift;
    if (bytes[at] < 0x80) return value;
  }
}

export function afterVarint(bytes: Buffer, start: number): number {
  let at = start;
  while (bytes[at] >= 0x80) at++;
  return at + 1;
}

export function varintSize(value: number): number {
  return value < 0x80 ? 1 : Math.ceil((32 - Math.clz32(value)) / 7);
}

/** Returns where it ends. */
export function putVarint(bytes: Buffer, start: number, value: number): number {
  let at = start;
  let rest = value;
  for (; rest > 0x7f; rest >>>= 7) bytes[at++] = (rest & 0x7f) | 0x80;
  bytes[at] = rest;
  return at + 1;
}

/** `Buffer`'s own methods for one encoding, which spare the look-up of that and the checks. */
interface Latin1 {
  latin1Slice(start: number, end: number): string;
  latin1Write(text: string, at: number, size: number): number;
}

export function readLatin1(bytes: Buffer, start: number, end: number): string {
  return (bytes as Buffer & Latin1).latin1Slice(start, end);
}

export function writeLatin1(bytes: Buffer, at: number, text: string): void {
  (bytes as Buffer & Latin1).latin1Write(text, at, text.length);
}
