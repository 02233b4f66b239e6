import { printable } from './printable.js';

/** Writes lines of data, and waits while the reader is behind. */
export async function print(lines: readonly string[]): Promise<void> {
  if (lines.length > 0) await printText(`${lines.join('\n')}\n`);
}

/** CSV has no escapes, so only a terminal gets them. */
export async function printText(text: string): Promise<void> {
  const safe = process.stdout.isTTY ? text.replace(/[^\n\t]+/g, printable) : text;
  if (text) await new Promise((resolve) => process.stdout.write(safe, resolve));
}

/** Data for scripts, of the types that JSON has. */
export function printJson(data: unknown): Promise<void> {
  return print([printable(JSON.stringify(data))]);
}

/** One line for people, on standard error. */
export function say(message: string): void {
  process.stderr.write(`${printable(message)}\n`);
}

export function formatNumber(number: number): string {
  return number.toLocaleString('en-US');
}

export function count(number: number, noun: string): string {
  return `${formatNumber(number)} ${noun}${number === 1 ? '' : 's'}`;
}

export function formatBytes(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return power === 0 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${'KMG'[power - 1]}iB`;
}

export function formatTime(epochMs: number): string {
  return new Date(Math.min(epochMs, 8.64e15)).toISOString().replace(/\.\d+Z$/, 'Z');
}
