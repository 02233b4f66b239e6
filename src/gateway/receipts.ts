import { KIB, RESERVED_LIVE } from '../base/limits.js';
import { ByteWriter } from '../codec/byte-writer.js';
import { headOf } from '../codec/entry.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import { deadlineIn } from '../tables/deadline.js';
import type { TableHost } from '../tables/host.js';
import { type Packet, RECEIPT_MS, type Receipt, sizeOf, writePacket } from './protocol.js';

const HEAD = headOf(`${RESERVED_LIVE}clients`);
/** Of the results in one receipt. Past this the oldest are left out. */
const MAX_BYTES = 64 * KIB;

export function readReceipt({ replica }: TableHost, link: number): Receipt | undefined {
  return (replica.find(HEAD.type, HEAD.name) as LastWriteStore | undefined)?.get(link) as Receipt | undefined;
}

/** One link's row, which travels with its writes. So whichever member holds a write knows that it was made. */
export class Receipts {
  readonly #host: TableHost;
  readonly #link: number;
  readonly #out = new ByteWriter();
  /** Those that the client may not have got. */
  #results: Packet[] = [];
  #bytes = 0;
  #from = 0;

  constructor(host: TableHost, link: number) {
    this.#host = host;
    this.#link = link;
  }

  add(result: Packet): void {
    this.#results.push(result);
    this.#bytes += sizeOf(result);
  }

  /** `last` is the last call that was begun. The client has the results up to `answered`. */
  write(last: number, answered: number): void {
    const { replica, encoder } = this.#host;
    const results = this.#results;
    let gone = 0;
    for (; gone < results.length && (results[gone].id <= answered || this.#bytes > MAX_BYTES); gone++) {
      this.#bytes -= sizeOf(results[gone]);
      this.#from = results[gone].id;
    }
    if (gone > 0) this.#results = results.slice(gone);
    for (const result of this.#results) writePacket(this.#out, result);
    const receipt: Receipt = [last, this.#from, this.#out.written()];
    const value = encoder.encode(receipt, HEAD.name);
    this.#out.truncate(0);
    replica.write(replica.store(HEAD) as LastWriteStore, this.#link, value, deadlineIn(replica.runtime, RECEIPT_MS));
  }
}
