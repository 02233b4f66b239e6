import { pino } from 'pino';
import type { Logger } from '../base/log.js';

/** Warnings and worse, to stderr. */
export function defaultLogger(node: string): Logger {
  return pino({ name: 'tablemesh', level: 'warn' }, pino.destination({ dest: 2, sync: true })).child({ node });
}
