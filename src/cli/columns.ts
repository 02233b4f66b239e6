import stringWidth from 'fast-string-width';
import { printable } from './printable.js';

/** A longer cell pushes its own line out, and not every other. */
const MAX_WIDTH = 60;

/** An aligned table that can be printed a batch at a time. A column only ever widens. */
export class Columns {
  readonly #widths: number[];
  readonly #right: boolean[];
  #titles: string[] | undefined;

  /** The columns titled in `right` are aligned to the right. */
  constructor(titles: string[], right: readonly string[] = []) {
    this.#titles = titles;
    this.#widths = titles.map(() => 0);
    this.#right = titles.map((title) => right.includes(title));
  }

  /** The titles come before the first rows. */
  lines(batch: readonly (readonly string[])[]): string[] {
    if (batch.length === 0) return [];
    const rows = [...(this.#titles ? [this.#titles] : []), ...batch].map((row) =>
      row.map(printable).map((text) => ({ text, width: stringWidth(text) })),
    );
    this.#titles = undefined;
    for (const row of rows) {
      for (const [at, { width }] of row.entries())
        if (width <= MAX_WIDTH) this.#widths[at] = Math.max(this.#widths[at], width);
    }
    return rows.map((row) =>
      row
        .map(({ text, width }, at) => {
          const space = ' '.repeat(Math.max(0, this.#widths[at] - width));
          return this.#right[at] ? space + text : text + space;
        })
        .join('  ')
        .trimEnd(),
    );
  }
}
