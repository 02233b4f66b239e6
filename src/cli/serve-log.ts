import { pino } from 'pino';
import type { Logger } from '../base/log.js';

/** By then a start has failed, is over, or is taking so long that the log is what tells why. */
const HOLD_MS = 6000;

/** The log of `serve`. Its first lines are held back, so that a start that fails says so in one line. */
export function serveLog(level: string): { logger: Logger; release(): void } {
  const stderr = pino.destination({ dest: 2, sync: true });
  let held: string[] | undefined = level === 'debug' ? undefined : [];
  const release = (): void => {
    for (const line of held ?? []) stderr.write(line);
    held = undefined;
  };
  setTimeout(release, HOLD_MS).unref();
  const write = (line: string): unknown => (held ? held.push(line) : stderr.write(line));
  return { logger: pino({ name: 'tablemesh', level }, { write }), release };
}
