import { constants } from 'node:os';
import { setTimeout as delay, setImmediate as nextTurn } from 'node:timers/promises';
import { say } from './output.js';

const SIGNAL_LAG_MS = 200;

const cleanUps = new Set<() => unknown>();
let exiting: Promise<never> | undefined;

/** Runs `cleanUp` before the process ends, however it does. Returns what takes that back. */
export function beforeExit(cleanUp: () => unknown): () => void {
  cleanUps.add(cleanUp);
  return () => cleanUps.delete(cleanUp);
}

/** The first call decides: what fails because the command is ending is not reported. */
export function exit(code: number, complaint?: string): Promise<never> {
  exiting ??= (async () => {
    await Promise.allSettled(Array.from(cleanUps, async (cleanUp) => cleanUp()));
    if (complaint) say(`tablemesh: ${complaint}`);
    await Promise.all([process.stdout, process.stderr].map(flushed));
    process.exit(code);
  })();
  return exiting;
}

/** With no `code`, it exits as a process that the signal killed would. A second signal ends it at once. */
export function exitOnSignals(code?: number): void {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.removeAllListeners(signal).once(signal, () => {
      // A reader that takes nothing more must not keep the process.
      beforeExit(() => setTimeout(() => process.exit(status), 2000));
      const status = code ?? 128 + constants.signals[signal];
      exit(status);
    });
  }
}

/**
 * Ctrl-C also ends the command that fills a pipe, and that end can arrive ahead of this process's own signal. This
 * gives the signal time, and does not return if it comes.
 */
export async function unlessInterrupted(): Promise<void> {
  await delay(SIGNAL_LAG_MS);
  await nextTurn(); // signals are read after timers
  await exiting;
}

function flushed(stream: NodeJS.WriteStream): Promise<unknown> | undefined {
  return stream.writableLength > 0 && !stream.errored ? new Promise((resolve) => stream.write('', resolve)) : undefined;
}
