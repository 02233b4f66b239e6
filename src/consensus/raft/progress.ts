import { MIB } from '../../base/limits.js';

/** Of entries that a follower has been sent, and has not acknowledged. */
const MAX_IN_FLIGHT_BYTES = 4 * MIB;

/** What a leader knows of one follower's log. */
export class Progress {
  /** It holds the leader's entries up to here, and up to `stored` on its disk too. */
  match = 0;
  stored = 0;
  next: number;
  /** Where its log ends is not known, so it gets no entries until it accepts an empty append. */
  isProbing = true;
  /** The index of the snapshot that it was sent, until it has that. */
  snapshot = 0;
  /** The last round that it has answered, and the last that it was sent. */
  round = 0;
  sentRound = -1;
  sentCommit = 0;
  silentTicks = 0;
  #inFlight: { readonly index: number; readonly bytes: number }[] = [];
  #inFlightBytes = 0;

  constructor(next: number) {
    this.next = next;
  }

  get hasRoom(): boolean {
    return !this.isProbing && this.#inFlightBytes < MAX_IN_FLIGHT_BYTES;
  }

  sent(count: number, bytes: number): void {
    this.next += count;
    this.#inFlight.push({ index: this.next - 1, bytes });
    this.#inFlightBytes += bytes;
  }

  accepted(index: number, stored: number): void {
    if (index >= this.next - 1) this.isProbing = false;
    if (index >= this.snapshot) this.snapshot = 0;
    this.match = Math.max(this.match, index);
    this.stored = Math.max(this.stored, stored);
    this.next = Math.max(this.next, index + 1);
    while (this.#inFlight[0]?.index <= index) this.#inFlightBytes -= this.#inFlight.shift()?.bytes ?? 0;
  }

  /** Its log may match up to `index`. That is below `match` if it restarted, and had not stored all that it held. */
  rejected(index: number): void {
    const next = Math.min(this.next, index + 1);
    if (next < this.next || !this.isProbing) this.sentRound = -1;
    this.next = next;
    this.match = Math.min(this.match, index);
    this.isProbing = true;
    this.#inFlight = [];
    this.#inFlightBytes = 0;
  }
}
