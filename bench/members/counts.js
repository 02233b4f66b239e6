// Operations that take a count, on two nodes of one process. Each fails unless it did its work.

import { deepStrictEqual } from 'node:assert';
import { once } from 'node:events';
import { setImmediate as turn } from 'node:timers/promises';
import { createNode } from 'tablemesh';
import { Beacon } from 'tablemesh/beacon';
import { Config } from 'tablemesh/config';
import { Services } from 'tablemesh/services';
import { Tasks } from 'tablemesh/tasks';
import { PATIENCE_MS, until } from '../../dist/cli/bench/measure.js';
import { HOST } from '../harness/servers.js';
import { sum } from '../harness/statistics.js';

const WAIT = { timeoutMs: PATIENCE_MS };
const times = (count, make) => Array.from({ length: count }, (_, at) => make(at));
const atOnce = (count, call) => Promise.all(times(count, call));
const untilAborted = ({ signal }) => signal.aborted || once(signal, 'abort');

async function inTurn(count, call) {
  const results = [];
  for (let at = 0; at < count; at++) results.push(await call(at));
  return results;
}

/** A listener whose `all` resolves at its `count`th call. */
function counter(count) {
  let calls = 0;
  let reached;
  const all = new Promise((resolve) => {
    reached = resolve;
  });
  return Object.assign(() => void (++calls === count && reached()), { all });
}

function setTenants(config, count) {
  return inTurn(count, (at) => config.set(`tenants.t${at}`, at, WAIT));
}

/** Resolves to their `stop` functions, once all run on that node. */
async function runSingletons(node, count, declare = atOnce) {
  const started = counter(count);
  const tasks = new Tasks(node).on('start', started);
  const stops = await declare(count, async (at) => {
    const stop = tasks.singleton(`task ${at}`, untilAborted);
    if (declare === inTurn) await turn();
    return stop;
  });
  await started.all;
  return stops;
}

async function registerAndRemove({ a, b }, count, nameAt) {
  const [up, down] = [counter(count), counter(count)];
  new Services(b).on('up', up).on('down', down);
  const services = new Services(a);
  const removals = await inTurn(count, (at) => services.register(nameAt(at), Boolean, WAIT));
  await inTurn(count, (at) => removals[at](WAIT));
  await Promise.all([up.all, down.all]);
}

async function writeTables(node, count) {
  for (let at = 0; at < count; at++) node.table(`table ${at}`).set('key', at);
  await node.flush(WAIT);
}

/**
 * `share` is the operation's N, as a part of the suite's rows. `prepare` is not measured, and gives what `run` takes
 * third. Unless it `sends`, there is no traffic to compare.
 */
export const OPERATIONS = {
  'config keys set': {
    share: 0.05,
    sends: true,
    // So that the writer leads at every count. A follower's change sends more.
    prepare: ({ a }) => new Config(a).set('first', true, WAIT),
    async run({ a, b }, count) {
      const heard = counter(count);
      new Config(b, { validate: () => true }).watch('tenants', heard);
      await setTenants(new Config(a), count);
      await heard.all;
    },
  },
  'config keys read as one': {
    share: 0.1,
    prepare: ({ a }, count) => setTenants(new Config(a), count),
    run({ a }, count) {
      const config = new Config(a);
      times(20, () => deepStrictEqual(Object.keys(config.get('tenants')).length, count));
    },
  },
  'config watchers': {
    share: 0.05,
    async run({ a }, count) {
      const [config, heard] = [new Config(a), counter(count)];
      times(count, (at) => config.watch(`tenants.t${at}`, heard));
      await setTenants(config, count);
      await heard.all;
    },
  },
  'tags deleted from a cache with a row for each': {
    share: 1,
    sends: true,
    prepare({ a }, count) {
      times(count, (at) => a.cache('pages').set(at, at, { tags: ['all', `tag ${at}`] }));
      return a.flush(WAIT);
    },
    async run({ a, b }, count) {
      times(count, (at) => a.cache('pages').deleteByTag(`tag ${at}`));
      await a.flush(WAIT);
      deepStrictEqual(b.cache('pages').size, 0);
    },
  },
  'singletons declared beside a peer that runs them': {
    share: 0.05,
    sends: true,
    prepare: ({ b }, count) => runSingletons(b, count),
    async run({ a }, count) {
      const tasks = new Tasks(a);
      times(count, (at) => tasks.singleton(`task ${at}`, untilAborted));
      await a.flush(WAIT);
      await a.catchUp(WAIT);
      times(count, (at) =>
        deepStrictEqual(
          tasks.lookup(`task ${at}`).map(({ node }) => node),
          ['b'],
        ),
      );
    },
  },
  'singletons started and stopped in turn': {
    share: 0.05,
    sends: true,
    async run({ a, b }, count) {
      new Tasks(b).replicated('other', untilAborted);
      const stops = await runSingletons(a, count, inTurn);
      await inTurn(count, (at) => stops[at](WAIT));
    },
  },
  'services registered and removed': {
    share: 0.2,
    sends: true,
    run: (nodes, count) => registerAndRemove(nodes, count, (at) => `service ${at}`),
  },
  'instances of one service': {
    share: 0.2,
    sends: true,
    run: (nodes, count) => registerAndRemove(nodes, count, () => 'service'),
  },
  'watchers of a key each': {
    share: 1,
    async run({ a }, count) {
      const [table, heard] = [a.table('rows'), counter(count)];
      const stops = times(count, (key) => table.watch(heard, { key }));
      times(count, (key) => table.set(key, key));
      for (const stop of stops) stop();
      await heard.all;
    },
  },
  'watchers of one table': {
    share: 1,
    async run({ a }, count) {
      const [table, heard] = [a.table('rows'), counter(10 * count)];
      const stops = times(count, () => table.watch(heard));
      times(10, (key) => table.set(key, key));
      for (const stop of stops) stop();
      await heard.all;
    },
  },
  listeners: {
    share: 3,
    async run({ a }, count) {
      const [beacon, heard] = [new Beacon(a), counter(2 * count)];
      const listeners = times(count, () => () => heard());
      for (const listener of listeners) beacon.on('change', listener).once('change', heard);
      await beacon.register({ resource: 'web' }, WAIT);
      for (const listener of listeners) beacon.off('change', listener);
      await heard.all;
    },
  },
  'fetches of one key': {
    share: 3,
    async run({ a }, count) {
      const options = { ...WAIT, signal: new AbortController().signal };
      const loader = () => turn('page');
      const pages = await atOnce(count, () => a.cache('pages').fetch('key', loader, options));
      deepStrictEqual(new Set(pages), new Set(['page']));
    },
  },
  'fetches of a key each': {
    share: 0.3,
    sends: true,
    async run({ a }, count) {
      const cache = a.cache('pages', { max: count });
      await atOnce(count, (key) => cache.fetch(key, turn.bind(undefined, 'page', undefined), WAIT));
      deepStrictEqual(cache.size, count);
    },
  },
  'waiters of `flush`': {
    share: 1,
    sends: true,
    async run({ a, b }, count) {
      // They wait for a third node, while the second acknowledges one write after another.
      const abort = new AbortController();
      const waiters = await inTurn(count, async (key) => {
        a.table('rows').set(key, key);
        const waiter = a.flush({ ...WAIT, acks: 3, signal: abort.signal }).catch(({ code }) => code);
        await a.flush(WAIT);
        return [waiter];
      });
      abort.abort();
      deepStrictEqual(
        [new Set(await Promise.all(waiters.flat())), b.table('rows').size],
        [new Set(['ABORTED']), count],
      );
    },
  },
  'waiters of `catchUp`': {
    share: 1,
    sends: true,
    async run({ a, b }, count) {
      await atOnce(count, async (key) => {
        b.table('rows').set(key, key);
        await a.catchUp(WAIT);
        deepStrictEqual(a.table('rows').get(key), key);
      });
    },
  },
  'waiters of `ready`': {
    share: 3,
    prepare: ({ open }) => [open('c')],
    run: (_, count, [joiner]) => atOnce(count, () => joiner.ready(WAIT)),
  },
  'tables opened': {
    share: 1,
    sends: true,
    async run({ a, b }, count) {
      await writeTables(a, count);
      deepStrictEqual(b.tables().length, count);
    },
  },
  'tables dropped': {
    share: 1,
    sends: true,
    prepare: ({ a }, count) => writeTables(a, count),
    async run({ a, b }, count) {
      await inTurn(count, (at) => a.drop(`table ${at}`, WAIT));
      deepStrictEqual(b.tables(), []);
    },
  },
  topics: {
    share: 0.3,
    sends: true,
    async run({ a, b }, count) {
      const heard = counter(count);
      const stops = times(count, (at) => [
        b.channels.subscribe(`t${at}`, heard),
        b.channels.handle(`t${at}`, () => at),
      ]);
      times(count, (at) => a.channels.publish(`t${at}`, at));
      deepStrictEqual(await atOnce(count, (at) => a.channels.request('b', `t${at}`, at, WAIT)), times(count, Number));
      await heard.all;
      for (const stop of stops.flat()) stop();
    },
  },
};

/** The CPU time of this process in ms, and the bytes that the two nodes sent, for one operation on new nodes. */
export async function costOf({ operation, count, options }) {
  const { prepare, run } = OPERATIONS[operation];
  const nodes = [];
  const open = (name) => {
    const peers = nodes.slice(0, 1).map(({ address }) => address);
    return nodes[nodes.push(createNode({ name, listen: `${HOST}:0`, expectedNodes: 2, peers, ...options })) - 1];
  };
  try {
    const a = open('a');
    await a.ready(WAIT);
    const b = open('b');
    await b.ready(WAIT);
    await until('the link', () => a.members().length === 2);
    const sent = () => sum([a, b].flatMap((node) => node.stats().peers.map(({ bytesSent }) => bytesSent)));
    const prepared = await prepare?.({ a, b, open }, count);
    const sentBefore = sent();
    const started = process.cpuUsage();
    await run({ a, b }, count, prepared);
    const { user, system } = process.cpuUsage(started);
    return { ms: (user + system) / 1000, bytes: sent() - sentBefore };
  } finally {
    for (const node of nodes) await node.close(WAIT);
  }
}
