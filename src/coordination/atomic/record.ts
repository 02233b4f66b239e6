import { RESERVED_LIVE } from '../../base/limits.js';
import type { Entry } from '../../codec/entry.js';
import { headOf } from '../../codec/entry.js';
import { RecordWriter, readRecords, STAMPS_PER_MS } from '../../codec/records.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { NodeHost } from '../../node/host.js';
import { type Term, TermOver } from './term.js';

/** A write that was decided. It keeps the rank that it got then, whoever makes it and however late. */
export interface Effect {
  readonly table: string;
  readonly entry: Entry;
}

const TABLE = `${RESERVED_LIVE}atomic`;
const NONE = Buffer.alloc(0);

function isSameWrite(one: Entry | undefined, other: Entry): one is Entry {
  return one?.rankStamp === other.rankStamp && one.rankOrigin === other.rankOrigin;
}

export function encodeEffects(effects: readonly Effect[]): Buffer {
  const out = new RecordWriter();
  for (const { table, entry } of effects) out.entry(headOf(table), entry);
  return out.take();
}

/**
 * The one row in which arbiters write down what they decided, before any table shows it. A round that reached too few
 * nodes has then changed nothing, and its row loses to that of the next term, which ranks higher whatever the clocks say.
 */
export class ArbiterRecord {
  /** The highest fencing token so far. */
  token = 0;
  readonly #term: Term;
  readonly #rows: NodeHost['rankedRows'];
  /** Every write of the row in this term ranks as this does. */
  #rank!: Entry;
  /** The effects of the last round. They were made, but may not be safe. */
  #previous: Buffer = NONE;

  constructor(term: Term) {
    this.#term = term;
    this.#rows = term.host.rankedRows;
  }

  get exists(): boolean {
    return this.#held() !== undefined;
  }

  get number(): number {
    return this.#rank.rankStamp;
  }

  get isEmpty(): boolean {
    return this.#previous.length === 0;
  }

  /** Takes the row over, and makes the writes that the last arbiter may have left unmade. */
  async begin(): Promise<void> {
    this.#rank = this.#rows.draft('term', this.#term.host.encoder.encode(true, TABLE), 0, 0);
    this.#rows.write(TABLE, this.#rank);
    await this.#term.safe();
    // A first link may have had this node correct its stamps.
    if (this.#rows.progress[0] !== this.#rank.origin) throw new TermOver();
    const left = this.#read();
    await this.#put(encodeEffects(left));
    for (const { table, entry } of left) {
      const held = this.#rows.entry(table, entry.key);
      this.#make({ table, entry: isSameWrite(held, entry) ? held : entry });
    }
    await this.empty();
  }

  /** Makes the writes once it is safe to, and gives them as they were made. They are not sent yet. */
  async commit(effects: readonly Effect[]): Promise<Effect[]> {
    this.check();
    if (effects.length === 0) return [];
    const current = encodeEffects(effects);
    await this.#put(Buffer.concat([this.#previous, current]));
    this.#previous = current;
    return effects.map((effect) => this.#make(effect));
  }

  /** So that no later term makes old writes again. */
  async empty(): Promise<void> {
    await this.#term.safe();
    this.check();
    this.#previous = NONE;
    this.#write(NONE);
  }

  /** The row is another's when two sides of a partition each had an arbiter. */
  check(): void {
    this.#term.check();
    if (!isSameWrite(this.#held(), this.#rank)) throw new TermOver();
  }

  async #put(effects: Buffer): Promise<void> {
    this.#write(effects);
    await this.#term.safe();
    this.check();
  }

  #write(effects: Buffer): void {
    const value = this.#term.host.encoder.encode([this.token, effects], TABLE);
    this.#rows.write(TABLE, { ...this.#rank, key: 'round', value });
  }

  #make({ table, entry }: Effect): Effect {
    let made = entry;
    this.#term.host.log.guard('An atomic write', () => {
      made = this.#rows.write(table, entry);
    });
    return { table, entry: made };
  }

  #held(): Entry | undefined {
    return this.#rows.entry(TABLE, 'round');
  }

  /** Leaves out what is so old that the tombstone of a later plain delete may be gone. */
  #read(): Effect[] {
    const { runtime, settings, log } = this.#term.host;
    const { value, stamp } = this.#held() ?? {};
    const effects: Effect[] = [];
    if (value === undefined || stamp === undefined) return effects;
    const isOld = stamp / STAMPS_PER_MS < runtime.now() - settings.tombstoneMs;
    log.guard('Reading the record of atomic calls', () => {
      const [token, records] = new ValueDecoder().mutable(value) as [number, Buffer];
      if (Number.isSafeInteger(token)) this.token = token;
      readRecords(records, {
        entry: ({ name: table }, found) => {
          // The row's stamp was corrected if a wrong clock made it. Those inside it were not.
          const rankStamp = Math.min(found.rankStamp, stamp);
          const entry = { ...found, rankStamp, stamp: rankStamp, base: Math.min(found.base, rankStamp) };
          if (!isOld || !this.#rows.mayBeOutdated(table, entry)) effects.push({ table, entry });
        },
      });
    });
    return effects;
  }
}
