/** What each call does to a row that is a number or absent: the row after it, and its result. */
const MODEL = {
  get: (row) => [row, row],
  setNew: (row, value) => [row ?? value, row === undefined],
  take: (row) => [undefined, row],
  increment: (row, amount) => [(row ?? 0) + amount, (row ?? 0) + amount],
  update: (row, salt) => [stirred(row, salt), stirred(row, salt)],
};

/** The same for four rows of two tables: two balances, and two flags of which at most one may be set. */
const TRANSACTIONS = {
  transfer: (rows = [], amount) => [
    [(rows[0] ?? 0) - amount, (rows[1] ?? 0) + amount, rows[2], rows[3]],
    `${[rows[0], rows[1]]}`,
  ],
  skew(rows = [], salt) {
    const [own, other] = [2 + (salt % 2), 3 - (salt % 2)];
    const next = [rows[0], rows[1], rows[2], rows[3]].with(own, rows[own] || rows[other] ? undefined : salt);
    return [next, `${[rows[own], rows[other]]}`];
  },
  audit: (rows = []) => [rows, `${[rows[0], rows[1], rows[2], rows[3]]}`],
};

export const OPS = Object.keys(MODEL);
export const TRANSACTION_OPS = Object.keys(TRANSACTIONS);

/** Depends on the old row, and on the order of two such calls. */
function stirred(row = 0, salt) {
  return (row * 31 + salt) % 1_000_003;
}

/**
 * Whether the calls on one row, or on one set of four, each `{ op, argument, start, end, result }`, could have happened one at a time, each at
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
      const [next, expected] = (MODEL[op] ?? TRANSACTIONS[op])(row, argument);
      const others = left.filter((other) => other !== at);
      return (end === Infinity || result === expected) && search(others, next);
    });
  };
  return search([...calls.keys()], undefined);
}
