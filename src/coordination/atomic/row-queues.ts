/** A transaction's place among those of its process. */
export interface Place {
  /** Absent if it need not wait. */
  readonly turn: Promise<void> | undefined;
  /** The id of a row that it waits for. */
  readonly row: string | undefined;
  leave(): void;
}

class Entrant {
  /** Earlier ones that it waits for. */
  ahead = 0;
  hasLeft = false;
  readonly behind: Entrant[] = [];
  readonly rows: string[] = [];
  wake: (() => void) | undefined;
}

/**
 * Has the transactions of one process that would conflict go one by one, or each would run again for every other.
 * Readers of a row go together. Each joins all its queues at once, so no two wait for each other.
 */
export class RowQueues {
  /** The last that writes each row, and those after it that read it. */
  readonly #queues = new Map<string, { writer: Entrant | undefined; readonly readers: Set<Entrant> }>();

  enter(read: Iterable<string>, written: Iterable<string>): Place {
    const entrant = new Entrant();
    let row: string | undefined;
    const follow = (other: Entrant | undefined, id: string): void => {
      if (!other || other === entrant) return;
      other.behind.push(entrant);
      entrant.ahead++;
      row ??= id;
    };
    for (const id of written) {
      const queue = this.#queues.get(id);
      for (const other of queue ? [queue.writer, ...queue.readers] : []) follow(other, id);
      this.#queues.set(id, { writer: entrant, readers: new Set() });
      entrant.rows.push(id);
    }
    for (const id of read) {
      const queue = this.#queues.get(id) ?? { writer: undefined, readers: new Set<Entrant>() };
      if (queue.writer === entrant) continue;
      follow(queue.writer, id);
      queue.readers.add(entrant);
      this.#queues.set(id, queue);
      entrant.rows.push(id);
    }
    const turn = entrant.ahead > 0 ? new Promise<void>((resolve) => (entrant.wake = resolve)) : undefined;
    return { turn, row, leave: () => this.#leave(entrant) };
  }

  /** One that gives up while it waits keeps its place until its turn, so that those behind it keep theirs. */
  #leave(first: Entrant): void {
    first.hasLeft = true;
    const gone = first.ahead === 0 ? [first] : [];
    for (const entrant of gone) {
      for (const id of entrant.rows) {
        const queue = this.#queues.get(id);
        if (queue?.writer === entrant) queue.writer = undefined;
        queue?.readers.delete(entrant);
        if (!queue?.writer && queue?.readers.size === 0) this.#queues.delete(id);
      }
      for (const next of entrant.behind) {
        if (--next.ahead > 0) continue;
        if (next.hasLeft) gone.push(next);
        else next.wake?.();
      }
    }
  }
}
