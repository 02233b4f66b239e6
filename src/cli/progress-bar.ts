import { fstatSync } from 'node:fs';
import { beforeExit } from './exit.js';
import { count } from './output.js';

/** Work that is over sooner shows no bar. */
const DRAW_MS = 200;
const BAR_WIDTH = 24;
const CLEAR_LINE = '\r\x1b[K';

/** A bar on standard error, if that is a terminal. It leaves nothing behind. */
export class ProgressBar {
  rows = 0;
  /** Whether it shows them. */
  counts = true;
  /** From 0 to 1. Absent while the size of the work is unknown. */
  share: number | undefined;
  label: string;
  readonly #timer: NodeJS.Timeout | undefined;
  #drawn = false;

  /** `printing` says that rows go to standard output meanwhile. Unless that is a file, they may show beside the bar. */
  constructor(label: string, printing = false) {
    this.label = label;
    if (!process.stderr.isTTY || process.env.TERM === 'dumb' || (printing && !stdoutIsFile())) return;
    this.#timer = setInterval(() => this.#draw(), DRAW_MS).unref();
    beforeExit(() => this.stop());
  }

  advance(rows: number, total: number): void {
    this.rows = rows;
    this.share = Math.min(1, rows / Math.max(1, total));
  }

  stop(): void {
    clearInterval(this.#timer);
    if (this.#drawn) process.stderr.write(CLEAR_LINE);
    this.#drawn = false;
  }

  #draw(): void {
    const { share } = this;
    const filled = '#'.repeat(Math.floor((share ?? 0) * BAR_WIDTH)).padEnd(BAR_WIDTH, '-');
    const bar = share === undefined ? '' : ` [${filled}] ${Math.floor(share * 100)}%`;
    const line = `${this.label}${bar}${this.counts ? ` ${count(this.rows, 'row')}` : ''}`;
    process.stderr.write(CLEAR_LINE + line.slice(0, (process.stderr.columns || 80) - 1));
    this.#drawn = true;
  }
}

function stdoutIsFile(): boolean {
  return fstatSync(process.stdout.fd).isFile();
}
