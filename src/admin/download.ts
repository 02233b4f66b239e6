import { tableKeyOf } from '../codec/array-key.js';
import type { Entry, Key } from '../codec/entry.js';
import { isEphemeral } from '../codec/lifetime.js';
import { isLogout } from '../replica/merging-store.js';
import type { Store } from '../replica/store.js';
import { type ChosenRows, chooserOf } from '../tables/restorer.js';
import { FrameWriter, type StoredRow } from './frames.js';
import type { Job } from './jobs.js';
import { bytesOf, Largest } from './largest.js';
import type { Chunk } from './protocol.js';

/** Rows that one request looks at, so that a search which finds nothing still lets the event loop turn. */
const ROWS_PER_CHUNK = 2048;
/** A large row counts as one more for each of these. */
const BYTES_PER_ROW = 512;

/** A stream of frames, of which the client asks for one chunk at a time. */
export class Download implements Job {
  readonly #source: Source;
  readonly #out = new FrameWriter();
  #ended = false;

  constructor(source: Source) {
    this.#source = source;
  }

  async next(): Promise<Chunk> {
    if (!this.#ended && !this.#out.full) this.#ended = await this.#source.fill(this.#out);
    const bytes = this.#out.takeChunk();
    return { bytes, passed: this.#source.passed, done: this.#ended && this.#out.length === 0 };
  }

  close(): void {
    this.#source.close?.();
  }
}

export interface Source {
  readonly passed: number;
  /** Adds rows, until `out` is full at most. Returns whether there will be no more. */
  fill(out: FrameWriter): boolean | Promise<boolean>;
  close?(): void;
}

export interface Selection extends ChosenRows {
  /** Only the rows whose keys are text, or only the others. */
  readonly textKeys?: boolean;
  readonly matches?: (row: StoredRow) => boolean;
  readonly largest?: number;
  readonly limit?: number;
  readonly logouts?: boolean;
  /** Leaves ephemeral rows out. */
  readonly isBackup?: boolean;
}

/** The rows of some tables, as they all stood at one moment. */
export class TableScan implements Source {
  passed = 0;
  readonly #rows: Iterator<StoredRow>;
  readonly #matches: (row: StoredRow) => boolean;
  readonly #logouts: boolean;
  #left: number;

  constructor(
    stores: readonly Store[],
    { keys, prefixes, textKeys, matches, largest, limit = Infinity, logouts = false, isBackup }: Selection,
  ) {
    const held = (store: Store, key: Key): readonly Entry[] => (store.slotOf(key) < 0 ? [] : store.entriesOf(key));
    this.#rows = rowsOf(
      stores.map((store) => ({
        head: store.head,
        entries: keys ? [...new Set(keys)].flatMap((key) => held(store, key)) : store.capture(),
      })),
    );
    const sizes = largest === undefined ? undefined : new Largest<undefined>(largest);
    const isChosen = chooserOf({ prefixes });
    this.#matches = (row) =>
      (isChosen?.(row.entries[0].key) ?? true) &&
      (textKeys === undefined || textKeys === (typeof tableKeyOf(row.entries[0].key) === 'string')) &&
      !(isBackup && isEphemeral(row.entries[0].deadline)) &&
      (matches?.(row) ?? true) &&
      (sizes?.add(bytesOf(row), undefined) ?? true);
    this.#logouts = logouts;
    this.#left = limit;
  }

  fill(out: FrameWriter): boolean {
    for (let looked = 0; looked < ROWS_PER_CHUNK && !out.full; looked++) {
      const { done, value: row } = this.#rows.next();
      if (done || this.#left === 0) return true;
      if (isLogout(row.entries)) {
        if (!this.#logouts) continue;
      } else if (row.entries.length > 0) {
        this.passed++;
        for (const { value = '' } of row.entries) looked += Math.floor(value.length / BYTES_PER_ROW);
        if (!this.#matches(row)) continue;
        this.#left--;
      }
      out.add(row);
    }
    return false;
  }
}

function* rowsOf(tables: readonly { head: StoredRow['head']; entries: Iterable<Entry> }[]): Generator<StoredRow> {
  for (const table of tables) {
    const { head } = table;
    // The first row has no entries, and stands for the table.
    let entries: Entry[] = [];
    for (const entry of table.entries) {
      if (entry.key !== entries[0]?.key) {
        yield { head, entries };
        entries = [];
      }
      entries.push(entry);
    }
    yield { head, entries };
  }
}
