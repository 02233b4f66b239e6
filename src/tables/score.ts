import { types } from 'node:util';
import { rule } from '../base/options.js';

/** What a row is ordered by. */
export type Score = number | bigint | string;

/** A date counts as its milliseconds. `undefined` for what has no place in an order. */
export function scoreOf(value: unknown): Score | undefined {
  if (typeof value === 'number') return Number.isNaN(value) ? undefined : value;
  if (typeof value === 'string' || typeof value === 'bigint') return value;
  return types.isDate(value) ? scoreOf(value.getTime()) : undefined;
}

export function compareScores(one: Score, other: Score): number {
  const isText = typeof one === 'string';
  if (isText !== (typeof other === 'string')) return isText ? 1 : -1;
  return one < other ? -1 : one > other ? 1 : 0;
}

/** How many of the highest may be asked for. A client gets them in one message. */
export const TOP = rule(
  'a whole number from 0 to 1,000',
  (value) => Number.isInteger(value) && (value as number) >= 0 && (value as number) <= 1000,
);
