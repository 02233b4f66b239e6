/** The true time when a seed begins. */
export const EPOCH = Date.UTC(2030, 0);

const before = (one, other) => one.at < other.at || (one.at === other.at && one.order < other.order);

/** The one queue of events, and with it the true time. */
export class Scheduler {
  now = 0;
  #heap = [];
  #order = 0;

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
    for (let events = 0; this.#heap[0]?.at <= end; events++) {
      if (events > 1_000_000) throw new Error('The nodes keep each other busy without end.');
      const { at, run } = this.#pop();
      this.now = at;
      run();
    }
    this.now = end;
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
