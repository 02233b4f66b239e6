import { malformed } from '../base/error.js';
import { MAX_KEY_BYTES, MAX_NAME_LENGTH } from '../base/limits.js';
import type { Message } from '../codec/messages.js';
import type { Link } from './link.js';

/** The `key` option that each node opened its tables with. Rows written under one break the rules of another. */
export class KeyFields {
  readonly #links: ReadonlyMap<number, Link>;
  /** As JSON, by table. */
  readonly #own = new Map<string, string>();
  readonly #theirs = new WeakMap<Link, Map<string, string>>();

  constructor(links: ReadonlyMap<number, Link>) {
    this.#links = links;
  }

  opened(table: string, field: string | number | undefined): void {
    const key = field === undefined ? '' : JSON.stringify(field).slice(0, MAX_KEY_BYTES);
    if (key === (this.#own.get(table) ?? '')) return;
    if (key) this.#own.set(table, key);
    else this.#own.delete(table);
    for (const link of this.#links.values()) link.send('control', { kind: 'keyed', table, key });
  }

  linked(link: Link): void {
    for (const [table, key] of this.#own) link.send('control', { kind: 'keyed', table, key });
  }

  heard(link: Link, { table, key }: Message<'keyed'>): void {
    if (table.length > MAX_NAME_LENGTH || key.length > MAX_KEY_BYTES) throw malformed('a key field is too long');
    const theirs = this.#theirs.get(link) ?? new Map<string, string>();
    this.#theirs.set(link, theirs);
    if (key) theirs.set(table, key);
    else theirs.delete(table);
  }

  /** For each table, the first peer that differs. */
  *differences(): Generator<{ table: string; own: string; peer: string; theirs: string }> {
    for (const [table, own] of this.#own) {
      for (const link of this.#links.values()) {
        const theirs = this.#theirs.get(link)?.get(table) ?? own;
        if (theirs === own) continue;
        yield { table, own, peer: link.name, theirs };
        break;
      }
    }
  }
}
