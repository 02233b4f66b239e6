import type { Key } from '../codec/entry.js';
import { compareKeys } from '../codec/key.js';
import { fieldOf } from '../tables/pattern.js';
import { compareScores, type Score, scoreOf } from '../tables/score.js';
import type { Range } from '../tables/table/options.js';

export interface Row {
  readonly key: Key;
  readonly value: unknown;
}

/** What an ordered index would give of these rows. */
export function inIndexOrder(rows: readonly Row[], { by, from, to, reverse, limit }: Range): Row[] {
  const [lowest, above] = [scoreOf(from), scoreOf(to)];
  const isWithin = (score: Score | undefined): boolean =>
    score !== undefined &&
    compareScores(score, lowest ?? score) >= 0 &&
    (above === undefined || compareScores(score, above) < 0);
  const sorted = rows
    .map((row) => ({ ...row, score: scoreOf(fieldOf(row.value, by as string | number)) as Score }))
    .filter(({ score }) => isWithin(score))
    .sort((one, other) => compareScores(one.score, other.score) || compareKeys(one.key, other.key));
  return (reverse ? sorted.reverse() : sorted).slice(0, limit);
}
