import { randomBytes } from 'node:crypto';
import { setImmediate as nextTick, setTimeout as sleep } from 'node:timers/promises';
import { PATIENCE_MS, timed, until } from '../../dist/cli/bench/measure.js';
import { WAIT } from '../../dist/cli/bench/node-work.js';
import { parsed, scattered } from '../../dist/cli/bench/rows.js';
import { percentile, sum } from '../harness/statistics.js';
import { timeIncrements } from './increments.js';
import { stopWatching, watchPauses } from './meters.js';
import { keyAt, rowAt } from './rows.js';
import { timeTransfers } from './transfers.js';

const PER_TICK = 100;
const MIB = 1024 * 1024;

/** The calls that only tablemesh answers. `held` has this process's `node` and `table` once it has started. */
export function tablemeshWork(held) {
  let expiryLeadMs = 0;

  /** Calls `write(index)` for the range, 100 a tick. */
  async function inTicks(from, count, write) {
    for (let index = from; index < from + count; index++) {
      write(index);
      if ((index + 1) % PER_TICK === 0) await nextTick();
    }
  }

  /** The sweep is over when the loop falls idle. Asking for `stats()` during it would be a pause of our own making. */
  async function idle() {
    const before = performance.eventLoopUtilization();
    await sleep(200);
    return performance.eventLoopUtilization(before).utilization < 0.5;
  }

  return {
    catchUp: () => held.node.catchUp(WAIT),
    flush: () => held.node.flush(WAIT),

    usage() {
      const { user, system } = process.cpuUsage();
      const bytes = sum(held.node.stats().peers.map(({ bytesReceived }) => bytesReceived));
      return { atMs: performance.now(), cpuMs: (user + system) / 1000, bytes };
    },

    /** By key, since a scan need not keep what it decodes. */
    readAll({ count }) {
      let total = 0;
      for (let index = 0; index < count; index++) total += held.table.get(keyAt(index)).userId;
      if (total !== (count * (count - 1)) / 2) throw new Error('A row is wrong or missing.');
    },

    /** µs a `match` on the indexed field, of rows that have been read before. */
    match({ size, count }) {
      const indexes = scattered(size, count);
      const patterns = parsed(indexes.map((index) => ({ email: rowAt(index).email })));
      const startedAt = performance.now();
      for (let at = 0; at < count; at++) {
        const found = held.table.match(patterns[at]);
        if (found.length !== 1 || found[0].userId !== indexes[at]) throw new Error('A match gave the wrong rows.');
      }
      return ((performance.now() - startedAt) * 1000) / count;
    },

    /** Resolves when this node's next catch-up ends. On a quiet cluster that is an audit. */
    async audited() {
      const syncs = () => held.node.stats().syncs.count;
      const before = syncs();
      await until('an audit', () => syncs() > before, 20);
    },

    /** The longest pause while rows are overwritten, with what they held, until the log has been compacted. */
    async compact({ count }) {
      const snapshots = () => held.node.stats().disk.snapshots.count;
      const before = snapshots();
      watchPauses();
      for (let from = 0; snapshots() === before; from += PER_TICK) {
        await inTicks(from, PER_TICK, (index) => held.table.set(keyAt(index % count), rowAt(index % count)));
      }
      return stopWatching();
    },

    /** The longest pause while `count` rows with one deadline are swept. */
    async expire({ count }) {
      const expired = () => held.node.stats().tables[0]?.expired ?? 0;
      const fill = (ttlMs) =>
        inTicks(0, count, (index) => held.table.set(keyAt(index), rowAt(index), { ttlMs: ttlMs() }));
      expiryLeadMs ||= 1.3 * (await timed(() => fill(() => PATIENCE_MS))) + 100;
      for (; ; expiryLeadMs *= 2) {
        held.table.clear();
        const deadline = Date.now() + expiryLeadMs;
        await fill(() => Math.max(1, Math.round(deadline - Date.now())));
        const before = expired();
        if (Date.now() > deadline - 20) continue; // the load outlasted the rows
        await sleep(deadline - 10 - Date.now());
        watchPauses();
        await until('the rows to be swept', async () => (await idle()) && expired() - before === count);
        return stopWatching();
      }
    },

    /** Each row is written with `version` as its number of earlier overwrites. Never waits for a peer. */
    overwrite({ count, versions, bytes }) {
      return inTicks(0, count * versions, (at) =>
        held.table.set(keyAt(at % count), rowAt(at % count, { version: Math.floor(at / count), bytes })),
      );
    },

    /** Writes each new key, and deletes the one that is `alive` before it. */
    async passThrough({ from, count, alive }) {
      const step = 100 * PER_TICK;
      for (let at = from; at < from + count; at += step) {
        await inTicks(at, Math.min(step, from + count - at), (index) => {
          held.table.set(keyAt(index), rowAt(index));
          if (index >= alive) held.table.delete(keyAt(index - alive));
        });
        await held.node.flush(WAIT);
      }
    },

    /** Steps of a steady load: each overwrites a lasting row, and adds one that expires. Returns the next step. */
    async churn({ from, rows, perSecond, ttlMs, durationMs }) {
      const startedAt = performance.now();
      let step = from;
      for (let elapsedMs = 0; elapsedMs < durationMs; elapsedMs = performance.now() - startedAt) {
        const due = Math.min(from + (elapsedMs * perSecond) / 1000, step + perSecond);
        for (; step < due; step++) {
          held.table.set(keyAt(step % rows), rowAt(step % rows));
          held.table.set(keyAt(rows + step), rowAt(step % rows), { ttlMs });
        }
        await sleep(10);
      }
      await held.node.flush(WAIT);
      return step;
    },

    size: () => held.table.size,

    /** Deletes all rows but each `keepEvery`th, or with none of them clears the table. */
    async remove({ count, keepEvery }) {
      if (keepEvery) await inTicks(0, count, (index) => index % keepEvery && held.table.delete(keyAt(index)));
      else held.table.clear();
    },

    /** Overwrites one row each turn of the event loop, until no other is left. */
    async writeUntilCleared({ count }) {
      do await inTicks(PER_TICK - 1, 1, () => held.table.set(keyAt(count), rowAt(count)));
      while (held.table.size > 1);
      await sleep(300); // for the sweep that follows
    },

    /** µs for one key to be set, read twice and deleted, and for one row's indexed field to flip, among `count` rows. */
    async comeAndGo({ count, times }) {
      const [plain, indexed] = [
        held.node.table(`plain ${count}`),
        held.node.table(`indexed ${count}`, { indexes: ['on'] }),
      ];
      for (let index = 0; index < count; index++) {
        for (const table of [plain, indexed]) table.set(keyAt(index), { on: index % 2 === 0 });
        for (let reads = 0; reads < 3; reads++) plain.get(keyAt(index));
      }
      const each = async (work) =>
        (1000 * (await timed(() => Array.from({ length: times }, (_, at) => work(at))))) / times;
      return {
        passing: await each((at) => plain.set('one', { at }).get('one') && plain.get('one') && plain.delete('one')),
        flipping: await each((at) => indexed.set('one', { on: at % 2 === 0 })),
      };
    },

    async openAtomic({ voters }) {
      const { Atomic } = await import('tablemesh/atomic');
      held.atomic = new Atomic(held.node);
      await held.atomic.get(held.table, 'total', WAIT);
      await until('every node to vote', () => held.node.health().consensus.voters.length === voters);
    },

    leads: () => held.node.health().consensus.leader === held.node.name,

    async increments(plan) {
      const figures = await timeIncrements(plan, () => held.atomic.increment(held.table, 'total'));
      if (held.node.health().consensus.leader === held.node.name) throw new Error('The caller is the leader.');
      return figures;
    },

    transfers(plan) {
      const { atomic, table } = held;
      const transfer = (from, to) =>
        atomic.transaction(async (tx) => {
          tx.set(table, from, ((await tx.get(table, from)) ?? 0) - 1);
          tx.set(table, to, ((await tx.get(table, to)) ?? 0) + 1);
        }, WAIT);
      return timeTransfers(plan, transfer, (keys) => keys.map((key) => table.get(key) ?? 0));
    },

    /** Makes one call after another, until `longestCall`. None may fail, or count twice. */
    async keepCalling() {
      let total = await held.atomic.increment(held.table, 'total');
      const calling = { callsLeft: Infinity, longestMs: 0 };
      calling.done = (async () => {
        while (calling.callsLeft-- > 0) {
          const startedAt = performance.now();
          if ((await held.atomic.increment(held.table, 'total')) !== ++total) throw new Error('A call was miscounted.');
          calling.longestMs = Math.max(calling.longestMs, performance.now() - startedAt);
        }
      })();
      calling.done.catch(() => {});
      held.calling = calling;
    },

    async longestCall() {
      held.calling.callsLeft = 100;
      await held.calling.done;
      return held.calling.longestMs;
    },

    die: () => process.kill(process.pid, 'SIGKILL'),

    answer() {
      held.node.channels.handle('ping', (number) => number);
      held.node.channels.handle('bulk', (bytes) => bytes.length);
      return held.node.name;
    },

    /** Times `count` control round trips, while 16 messages of 1 MiB are always on their way to the same node. */
    async pingUnderLoad({ name, count }) {
      const { channels } = held.node;
      const payload = randomBytes(MIB);
      const times = [];
      let delivered = 0;
      const ask = async (topic, message, channel, expected) => {
        const reply = await channels.request(name, topic, message, { channel, ...WAIT });
        if (reply !== expected) throw new Error(`The reply to ${topic} is wrong.`);
      };
      const stream = async () => {
        for (; times.length < count; delivered++) await ask('bulk', payload, 'data', MIB);
      };
      const ping = async () => {
        await until('the stream to flow', () => delivered > 0);
        while (times.length < count) {
          times.push(await timed(() => ask('ping', times.length, 'control', times.length)));
          await sleep(1);
        }
      };
      const ms = await timed(() => Promise.all([ping(), ...Array.from({ length: 16 }, stream)]));
      return { p50: percentile(times, 0.5), p99: percentile(times, 0.99), stream: (delivered * MIB) / 1000 / ms };
    },
  };
}
