import { setImmediate as nextTurn } from 'node:timers/promises';
import { TablemeshError } from '../base/error.js';
import { KIB } from '../base/limits.js';
import { checkOptions, type Rule, type Rules, rule } from '../base/options.js';
import type { Key, Packed } from '../codec/entry.js';
import { EVENT, NO_VALUES } from './protocol.js';

/** The client of a call, as its handler sees it. */
export interface Requester {
  readonly name: string;
  send(kind: number, id: number, head: readonly unknown[], values: readonly Packed[]): void;
  /** Calls `write` before the next packet is sent, and at the latest when this turn ends. It will send that many bytes more. Returns false if the client is gone. */
  owe(write: () => void, bytes: number): boolean;
  /** Nothing if the client has read enough of what it was sent. */
  room(): Promise<void> | undefined;
  /** Answers the calls that were begun, and has the client take the others elsewhere. */
  dismiss(): Promise<void>;
}

/** How a member makes one kind of call. A call whose arguments break the rules closes its link. */
export interface Handler {
  readonly rules: readonly Rule[];
  /** It does not wait for the member's copy to be current. */
  readonly isUrgent?: boolean;
  /** Later calls wait for its end. */
  readonly blocks?: boolean;
  /** Later writes to the table that its first argument names wait for its end. */
  readonly holdsWrites?: boolean;
  run(call: Call, ...args: never[]): unknown;
}

/** A row of a scan. */
export type Found = readonly [key: Key, value?: Packed];

export const PAGE_BYTES = 256 * KIB;
/** A step of long work looks at this many rows, or at this many bytes of them. */
const STEP_ROWS = 1024;

export function optional(given: Rule): Rule {
  return rule(given.expected, (value) => value === undefined || given.accepts(value));
}

/** For options, of which each may be left out. */
export function conforming<Options extends object>(rules: Rules<Options>): Rule {
  return rule('options', (value) => {
    try {
      return Boolean(checkOptions('', value as Options, rules));
    } catch {
      return false;
    }
  });
}

/** One call of a client, from its start to its result. */
export class Call {
  readonly id: number;
  readonly client: Requester;
  readonly values: readonly Packed[];
  /** The values of its result. */
  given = NO_VALUES;
  isOver = false;
  onNote: ((note: unknown[], values: readonly Packed[]) => void) | undefined;
  #controller: AbortController | undefined;

  constructor(id: number, client: Requester, values: readonly Packed[]) {
    this.id = id;
    this.client = client;
    this.values = values;
  }

  /** Aborts if the client cancels the call, or goes. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    return this.#controller.signal;
  }

  /** Makes this the value of its result. Returns whether there is one. */
  give(value: Packed | undefined): boolean {
    if (value !== undefined) this.given = [value];
    return value !== undefined;
  }

  emit(event: readonly unknown[], values = NO_VALUES): void {
    if (!this.isOver) this.client.send(EVENT, this.id, event, values);
  }

  /** For a call that only sends events. It says that it has started, and runs until it is cancelled. */
  endless(stop: () => void): Promise<never> {
    this.signal.addEventListener('abort', stop);
    this.emit(['start']);
    return new Promise(() => {});
  }

  cancel(): void {
    this.isOver = true;
    this.#controller?.abort();
  }

  /** Calls `visit` with each item, which gives its size, and `stepped` before the event loop turns. */
  async inSteps<Item>(items: Iterable<Item>, visit: (item: Item) => number, stepped?: () => unknown): Promise<void> {
    let rows = 0;
    let bytes = 0;
    for (const item of items) {
      bytes += visit(item);
      if (++rows < STEP_ROWS && bytes < PAGE_BYTES) continue;
      rows = bytes = 0;
      await stepped?.();
      await (this.client.room() ?? nextTurn());
      if (this.isOver) throw new TablemeshError('ABORTED', 'The call was cancelled.');
    }
  }

  /** Sends rows a page at a time: if `isPaced`, each once the client has asked for more. The last page is the result. */
  async scan(
    rows: Iterable<Found>,
    wanted: (row: Found) => Found | undefined = (row) => row,
    isPaced = true,
  ): Promise<Key[]> {
    let keys: Key[] = [];
    let values: Packed[] = [];
    const visit = (row: Found): number => {
      const found = wanted(row);
      if (found) keys.push(found[0]);
      if (found?.[1] !== undefined) values.push(found[1]);
      return String(row[0]).length + (row[1]?.length ?? 0);
    };
    let wake = (): void => {};
    this.onNote = () => wake();
    this.signal.addEventListener('abort', () => wake());
    await this.inSteps(rows, visit, () => {
      if (keys.length === 0) return undefined;
      this.emit(['page', keys], values);
      [keys, values] = [[], []];
      if (!isPaced) return undefined;
      return new Promise<void>((resolve) => {
        wake = resolve;
      });
    });
    this.given = values;
    return keys;
  }
}
