/** What each call does to a row that is a number or absent: the row after it, and its result. */
const MODEL = {
  get: (row) => [row, row],
  setNew: (row, value) => [row ?? value, row === undefined],
  take: (row) => [undefined, row],
  increment: (row, amount) => [(row ?? 0) + amount, (row ?? 0) + amount],
  update: (row, salt) => [stirred(row, salt), stirred(row, salt)],
};

export const OPS = Object.keys(MODEL);

/** Depends on the old row, and on the order of two such calls. */
function stirred(row = 0, salt) {
  return (row * 31 + salt) % 1_000_003;
}

/**
 * Whether the calls on one row, each `{ op, argument, start, end, result }`, could have happened one at a time, each at
 * a moment between its start and its end. One whose `end` is Infinity has no result, and may never have happened.
 */
export function isLinearizable(calls) {
  const tried = new Set();
  const search = (left, row) => {
    const firstEnd = Math.min(...left.map((at) => calls[at].end));
    if (firstEnd === Infinity) return true;
    const state = `${left} ${row}`;
    if (tried.has(state)) return false;
    tried.add(state);
    return left.some((at) => {
      const { op, argument, start, end, result } = calls[at];
      if (start > firstEnd) return false;
      const [next, expected] = MODEL[op](row, argument);
      const others = left.filter((other) => other !== at);
      return (end === Infinity || result === expected) && search(others, next);
    });
  };
  return search([...calls.keys()], undefined);
}
