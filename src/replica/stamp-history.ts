import { STAMPS_PER_MS } from '../codec/records.js';

const MAX_MARKS = 1024;
/** Stamps that keep this close to the monotonic clock need no mark of their own. */
const SLACK_MS = 20;

export interface Moment {
  /** What the node took the time for. */
  readonly time: number;
  readonly monotonic: number;
}

/** When a node gave its stamps, so that they can be given again if its clock turns out to have been wrong. */
export class StampHistory {
  /** It wrote deadlines that did not come from its clock, as a restore does. */
  holdsForeignDeadlines = false;
  #marks: (Moment & { readonly stamp: number })[] = [];

  get moments(): readonly Moment[] {
    return this.#marks;
  }

  note(stamp: number, time: number, monotonic: number): void {
    const last = this.#marks.at(-1);
    const strays = (passedMs: number): boolean => Math.abs(passedMs - monotonic + (last?.monotonic ?? 0)) > SLACK_MS;
    if (last && !strays((stamp - last.stamp) / STAMPS_PER_MS) && !strays(time - last.time)) return;
    if (this.#marks.length === MAX_MARKS) this.#marks = this.#marks.filter((_, index) => index % 2 === 0);
    this.#marks.push({ stamp, time, monotonic });
  }

  /** Of a stamp that this node gave. */
  momentOf(stamp: number): Moment {
    const marks = this.#marks;
    let [low, high] = [0, marks.length];
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if (marks[middle].stamp <= stamp) low = middle;
      else high = middle;
    }
    const { time, monotonic, stamp: first } = marks[low];
    const passedMs = Math.min((stamp - first) / STAMPS_PER_MS, (marks[high]?.monotonic ?? Infinity) - monotonic);
    return { time: time + passedMs, monotonic: monotonic + passedMs };
  }
}
