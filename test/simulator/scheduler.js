/** The true time when a seed begins. */
export const EPOCH = Date.UTC(2030, 0);

const before = (one, other) => one.at < other.at || (one.at === other.at && one.order < other.order);

/** The one queue of events, and with it the true time. */
export class Scheduler {
  now = 0;
  #heap = [];
  #order = 0;
  #steps = 0;

  at(time, run) {
    const heap = this.#heap;
    const event = { at: time, order: this.#order++, run };
    let index = heap.length;
    for (; index > 0 && before(event, heap[(index - 1) >> 1]); index = (index - 1) >> 1) {
      heap[index] = heap[(index - 1) >> 1];
    }
    heap[index] = event;
  }

  after(delayMs, run) {
    this.at(this.now + delayMs, run);
  }

  advance(byMs) {
    const end = this.now + byMs;
    while (this.step(end));
  }

  /** Runs the next event that is due by `end`. With none, it moves the time on to that and returns false. */
  step(end) {
    if (!(this.#heap[0]?.at <= end)) {
      this.now = end;
      this.#steps = 0;
      return false;
    }
    if (++this.#steps > 100_000) throw new Error('The nodes keep each other busy without end.');
    const { at, run } = this.#pop();
    this.now = at;
    run();
    return true;
  }

  #pop() {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop();
    if (heap.length === 0) return first;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && before(heap[child + 1], heap[child])) child++;
      if (!before(heap[child], last)) break;
      heap[index] = heap[child];
      index = child;
    }
    heap[index] = last;
    return first;
  }
}
