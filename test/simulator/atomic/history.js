import { isLinearizable, OPS, TRANSACTION_OPS } from './linearizable.js';

/** A row takes no more calls past these, which keeps the search short. */
const CALLS_A_ROW = 40;
const UNSURE_A_ROW = 5;
/** The rejections that promise that nothing was changed. */
const UNCHANGED = ['NO_QUORUM', 'COORDINATOR_UNAVAILABLE', 'VERSION_CONFLICT'];
const IN_DOUBT = ['TIMEOUT', 'CLOSED', 'ENDED'];

/** Makes one call that {@link History.plan} gave. It uses nothing from around it, so that it can run in another process. */
export async function perform({ node, atomic, now }, { op, key, argument, timeoutMs }) {
  const table = node.table('rows');
  const options = { timeoutMs };
  if (op === 'get' || op === 'take') return atomic[op](table, key, options);
  if (op === 'update') return atomic.update(table, key, (row = 0) => (row * 31 + argument) % 1_000_003, options);
  if (op === 'count') {
    const total = await atomic.increment(table, key, 1, options);
    return { total, shown: node.isOnline(node.id) ? table.get(key) : total };
  }
  const rowAt = (at) => [node.table(at % 2 ? 'savings' : 'accounts'), `${key} ${at}`];
  const read = (tx, ...some) => Promise.all(some.map((at) => tx.get(...rowAt(at))));
  const work = {
    async transfer(tx) {
      const seen = await read(tx, 0, 1);
      tx.set(...rowAt(0), (seen[0] ?? 0) - argument);
      tx.set(...rowAt(1), (seen[1] ?? 0) + argument);
      return `${seen}`;
    },
    /** It writes only its own flag, on the strength of the other. */
    async skew(tx) {
      const own = 2 + (argument % 2);
      const seen = await read(tx, own, 5 - own);
      if (seen[0] || seen[1]) tx.delete(...rowAt(own));
      else tx.set(...rowAt(own), argument);
      return `${seen}`;
    },
    /** What it throws is held to the same order as what it returns. */
    async audit(tx) {
      const seen = `${await read(tx, 0, 1, 2, 3)}`;
      if (argument % 2) throw Object.assign(new Error('An audit'), { seen });
      return seen;
    },
  }[op];
  if (work) return atomic.transaction(work, options).catch((error) => error.seen ?? Promise.reject(error));
  if (op !== 'lock' && op !== 'permit') return atomic[op](table, key, argument, options);
  const hold = async ({ signal, fencingToken }) => {
    const held = { token: fencingToken, from: now(), sureAt: -Infinity };
    for (let at = held.from; !signal.aborted; at = now()) {
      held.sureAt = at;
      if (at >= held.from + argument) return held;
      await new Promise((resolve) => setTimeout(resolve, 1 + argument / 20));
    }
    return { ...held, lost: signal.reason.code };
  };
  if (op === 'lock') return atomic.lock(key, hold, options);
  const shared = { ...options, permits: 2 };
  return argument === 10 ? (await atomic.tryLock(key, hold, shared)).value : atomic.lock(key, hold, shared);
}

/** The calls of all nodes, as their callers saw them, and what they must add up to. */
export class History {
  counts = { calls: 0, answered: 0, unchanged: 0, inDoubt: 0, holds: 0 };
  /** Rejections that no fault explains. */
  failures = [];
  #rows = [];
  #open = [];
  #counts = [];
  #holds = [];
  #permits = [];
  #ticks = 0;
  #random;

  constructor(random) {
    this.#random = random;
  }

  /** Reads of every row, for the end of a run. */
  get lastCalls() {
    const reads = this.#rows.map(([{ op } = {}], key) => ({
      op: TRANSACTION_OPS.includes(op) ? 'audit' : 'get',
      key,
      argument: 0,
    }));
    return [...reads, { op: 'count', key: 'count' }];
  }

  plan(timeoutMs, longestHoldMs) {
    const random = this.#random;
    const op = random.pick([...OPS, ...TRANSACTION_OPS, 'skew', 'get', 'count', 'lock', 'permit']);
    if (op === 'count') return { op, key: 'count', timeoutMs };
    if (op === 'lock' || op === 'permit')
      return {
        op,
        key: op === 'lock' ? random.pick(['x', 'y']) : 'shared',
        argument: random.pick([0, 0, 10, 10, longestHoldMs]),
        timeoutMs,
      };
    const at = TRANSACTION_OPS.includes(op) ? 2 : random.below(2);
    const calls = this.#rows[this.#open[at]];
    if (!calls || calls.length >= CALLS_A_ROW || calls.filter(({ end }) => end === Infinity).length >= UNSURE_A_ROW)
      this.#open[at] = this.#rows.push([]) - 1;
    return { op, key: this.#open[at], argument: 1 + random.below(1_000_000), timeoutMs };
  }

  /** Resolves to the call, with its `result` or the `code` of its rejection. */
  async record(planned, make) {
    const call = { ...planned, start: ++this.#ticks, end: Infinity };
    const isHold = call.op === 'lock' || call.op === 'permit';
    const calls = call.op === 'count' ? this.#counts : isHold ? [] : this.#rows[call.key];
    calls.push(call);
    this.counts.calls++;
    try {
      call.result = await make();
      call.end = ++this.#ticks;
      this.counts.answered++;
      if (call.op === 'lock') this.counts.holds = this.#holds.push({ ...call.result, lock: call.key });
      if (call.op === 'permit' && call.result) this.#permits.push(call.result);
    } catch ({ code, message }) {
      call.code = code;
      if (![...UNCHANGED, ...IN_DOUBT].includes(code)) this.failures.push(`${call.op} rejected: ${code} ${message}`);
      const isUnchanged = UNCHANGED.includes(code) || call.op === 'get' || call.op === 'audit' || isHold;
      if (isUnchanged) calls.splice(calls.indexOf(call), 1);
      this.counts[isUnchanged ? 'unchanged' : 'inDoubt']++;
    }
    return call;
  }

  /** Every broken promise, in words. */
  check() {
    return [
      ...this.failures,
      ...this.#checkRows(),
      ...this.#checkCount(),
      ...this.#checkLocks(),
      ...this.#checkPermits(),
    ];
  }

  *#checkRows() {
    for (const [key, calls] of this.#rows.entries()) {
      if (!isLinearizable(calls)) yield `row ${key} is not linearizable: ${JSON.stringify(calls)}`;
    }
  }

  /** One row for the whole run, so that nothing may be lost or counted twice at any time. */
  *#checkCount() {
    const answered = this.#counts
      .filter(({ result }) => result)
      .sort((one, other) => one.result.total - other.result.total);
    let latestStart = 0;
    let begun = 0;
    for (const [at, { start, end, result }] of answered.entries()) {
      while (begun < this.#counts.length && this.#counts[begun].start < end) begun++;
      if (result.total === answered[at - 1]?.result.total || end < latestStart || result.total > begun)
        yield `the count is not linearizable at ${result.total}`;
      if (!(result.shown >= result.total)) yield `a node shows ${result.shown} after its own call gave ${result.total}`;
      latestStart = Math.max(latestStart, start);
    }
  }

  *#checkPermits() {
    for (const { from } of this.#permits) {
      const holders = this.#permits.filter((other) => other.from <= from && other.sureAt > from);
      if (holders.length > 2) yield `a lock with two permits is not exclusive: ${JSON.stringify(holders)}`;
    }
  }

  *#checkLocks() {
    const last = new Map();
    for (const hold of this.#holds.toSorted((one, other) => one.token - other.token)) {
      const before = last.get(hold.lock);
      if (before && (before.token === hold.token || before.sureAt > hold.from))
        yield `a lock is not exclusive, or its tokens fall: ${JSON.stringify([before, hold])}`;
      if (hold.sureAt > (before?.sureAt ?? -Infinity)) last.set(hold.lock, hold);
    }
  }
}
