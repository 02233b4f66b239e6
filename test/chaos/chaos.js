import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../simulator/random.js';
import { FAULTS } from './faults.js';
import { Fleet, PATIENCE_MS, SETTINGS } from './fleet.js';
import { Ledger } from './ledger.js';

const BATCH = 20;
const PAUSE_MS = 50;
/** From too short to be noticed, to longer than a tombstone lasts. */
const HOLDS_MS = [20, 300, 1200, 2500];

function shuffled(random, items) {
  const left = [...items];
  return items.map(() => left.splice(random.below(left.length), 1)[0]);
}

function write({ node }, writes) {
  const table = node.table('rows');
  for (const { id, key, deletes } of writes) {
    if (deletes) table.delete(key);
    else table.set(key, { id, padding: 'x'.repeat(id % 200) });
  }
  node.counters('counts').add('batches', 1);
}

/** Writes to one host until `world.over`. A flush goes on beside the writes, and covers all that its run made before. */
async function load(world, host) {
  const { fleet, ledger, loadRandom } = world;
  for (; !world.over; await sleep(PAUSE_MS)) {
    if (!host.serving) continue;
    const { run } = host;
    const batch = ledger.plan(BATCH, performance.now());
    const made = await run.run(write, batch.writes).then(
      () => true,
      (error) => fleet.failed(error),
    );
    ledger.made(batch, performance.now(), run);
    if (!made) continue;
    run.unsynced = [...(run.unsynced ?? []), batch];
    if (run.flushing) continue;
    const covered = run.unsynced;
    run.flushing = run
      .run(({ node }, acks) => node.flush({ acks, timeoutMs: 1000 }), loadRandom.pick(['all', 'all', 'majority', 2]))
      .then(({ copies }) => {
        for (const one of covered) ledger.acknowledged(one, copies, performance.now());
        if (copies === SETTINGS.nodes) run.unsynced = run.unsynced.slice(covered.length);
      })
      .catch((error) => fleet.failed(error))
      .finally(() => {
        run.flushing = undefined;
      });
  }
}

/** Goes through the kinds of fault in a shuffled order, two at a time where it can: until `endsAt`, or else once. */
export async function injectFaults(world, kinds, endsAt, known = FAULTS) {
  const { fleet, random, faults, print } = world;
  let deck = shuffled(random, kinds);
  for (; performance.now() < (endsAt ?? Infinity); await sleep(random.pick([0, 200, 600]))) {
    if (deck.length === 0 && !endsAt) return;
    if (deck.length === 0) deck = shuffled(random, kinds);
    const names = deck.splice(0, deck.slice(0, 2).some((name) => known[name].alone) ? 1 : 2);
    const free = shuffled(random, fleet.hosts);
    const running = names.map((name) => {
      const hosts = free.splice(0, known[name].hosts ?? free.length);
      const holdMs = random.pick(HOLDS_MS);
      faults[name] = (faults[name] ?? 0) + 1;
      print?.(`${name}: ${hosts.map((host) => host.name).join(' ')}`);
      return known[name].run({ fleet, ledger: world.ledger, random, hold: () => sleep(holdMs) }, hosts);
    });
    const failed = (await Promise.allSettled(running)).find(({ reason }) => reason);
    if (failed) throw failed.reason;
  }
}

function read({ node }) {
  const rows = new Map(Array.from(node.table('rows'), ([key, { id }]) => [key, id]));
  return { rows, total: node.counters('counts').get('batches') ?? 0 };
}

/** The keys on which the nodes differ, and the counter if they differ on that. */
function differences(states) {
  const keys = new Set(states.flatMap(({ rows }) => [...rows.keys()]));
  const differs = (read) => states.some((state) => read(state) !== read(states[0]));
  const rows = [...keys].filter((key) => differs(({ rows }) => rows.get(key)));
  return differs(({ total }) => total) ? [...rows, 'counter'] : rows;
}

/**
 * Judges every node as soon as it has caught up, and again once they agree. A write that meets its tombstone on one
 * node, and comes too late for it on another, is settled only by an audit, so those are then made to come sooner.
 */
async function check({ fleet, ledger }, when) {
  const look = async () => {
    await fleet.catchUp();
    return fleet.each(read);
  };
  const first = await look();
  const audited = differences(first).length;
  if (audited > 0)
    await fleet.each(({ node }) => void Object.assign(node[Symbol.for('tablemesh.host')].settings, { auditMs: 500 }));
  let last = first;
  for (const end = performance.now() + PATIENCE_MS; differences(last).length > 0 && performance.now() < end; ) {
    await sleep(500);
    last = await look();
  }
  const verdicts = [...new Set([...first, ...last])].map((state) => ledger.check(state));
  const all = (kind) => [...new Map(verdicts.flatMap((found) => found[kind]).map((row) => [row.key, row])).values()];
  const faults = { lost: all('lost'), revived: all('revived'), invented: all('invented') };
  const diverged = differences(last).length;
  return {
    when,
    rows: last[0].rows.size,
    ...faults,
    diverged,
    audited: audited - diverged,
    outlived: verdicts.at(-1).outlived,
    outranked: verdicts.at(-1).outranked,
  };
}

/**
 * Runs for `seconds`, or without that through each of `kinds` once. The seed fixes the faults and their order,
 * but not what the processes are doing when each strikes.
 */
export async function chaos({ seed, seconds, kinds = Object.keys(FAULTS), print, fleet = new Fleet() }) {
  const loadRandom = new Random(seed + 1);
  const ledger = new Ledger(loadRandom, SETTINGS);
  const world = { fleet, ledger, random: new Random(seed), loadRandom, faults: {}, print, over: false };
  const checks = [];
  try {
    await fleet.open();
    const loads = fleet.hosts.map((host) => load(world, host));
    await injectFaults(world, kinds, seconds && performance.now() + seconds * 1000);
    world.over = true;
    await Promise.all([...loads, ...fleet.hosts.map(({ run }) => run.flushing)]);
    checks.push(await check(world, 'after healing'));
    await FAULTS['kill all'].run({ fleet, hold() {} }, fleet.hosts);
    checks.push(await check(world, 'after killing all five'));
  } catch (error) {
    fleet.failures.push(error.stack);
  } finally {
    world.over = true;
    await fleet.end();
  }
  const { failures } = fleet;
  if (ledger.counts.flushed === 0) failures.push('No write was flushed, so the run proves nothing.');
  const clean = ({ lost, revived, invented, diverged }) =>
    lost.length + revived.length + invented.length + diverged === 0;
  return {
    ...ledger.counts,
    faults: world.faults,
    checks,
    failures,
    passed: failures.length === 0 && checks.every(clean),
  };
}
