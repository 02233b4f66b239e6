import { rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { History, perform } from '../simulator/atomic/history.js';
import { Random } from '../simulator/random.js';
import { injectFaults } from './chaos.js';
import { FAULTS } from './faults.js';
import { Fleet, SETTINGS } from './fleet.js';

/** For a group to come by a leader, once nothing is broken. */
const ELECTION_MS = 60_000;

/** The options of each set-up. All but `memory` have folders. */
export const SETUPS = {
  default: { expectedNodes: undefined },
  memory: { expectedNodes: undefined, dataDir: undefined },
  expectedNodes: { expectedNodes: SETTINGS.nodes },
  etcd: { expectedNodes: SETTINGS.nodes },
};

const wipe = ({ dataDir }) => rmSync(dataDir, { recursive: true, force: true });

// A folder from a backup has forgotten its promises, and is outside what atomic calls guarantee.
const { 'lose a disk': _, ...COMMON } = FAULTS;

const ATOMIC_FAULTS = {
  ...COMMON,
  /** The leader, as often as not, is heard but hears nothing, or the other way round. */
  'cut one way': {
    alone: true,
    async run({ fleet, hold, random }, hosts) {
      const leader = await hosts[0].run.run(({ node }) => node.health().consensus?.leader);
      const one = (random.chance(0.5) && hosts.find(({ name }) => name === leader)) || hosts[0];
      const others = hosts.filter((host) => host !== one).slice(random.pick([0, 0, 2]));
      for (const [senders, receivers] of [
        [[one], others],
        [others, [one]],
      ]) {
        const resume = fleet.mute(senders, receivers);
        await hold();
        resume();
      }
    },
  },
  /** A sixth node joins, the six are split three and three, and it goes for good. */
  surge: {
    alone: true,
    async run({ fleet, hold, random }, hosts) {
      const { spare } = fleet;
      await fleet.start(spare);
      if (random.chance(0.5)) await fleet.led([...hosts, spare]);
      const gates = fleet.between([spare, ...hosts.slice(0, 2)], hosts.slice(2));
      for (const gate of gates) gate.shut();
      await hold();
      await hold();
      for (const gate of gates) gate.open();
      await fleet.led([...hosts, spare]);
      await (random.chance(0.5) ? fleet.close(spare) : fleet.kill(spare));
      wipe(spare);
    },
  },
  /** To one node, or to a majority of those expected, which must go on. New nodes then take the places. */
  'scale down and up': {
    alone: true,
    async run({ fleet, hold }, hosts) {
      const leaving = hosts.slice(fleet.fewest);
      await fleet.led(hosts);
      for (const host of leaving) await fleet.close(host);
      await fleet.led(hosts.slice(0, fleet.fewest));
      await hold();
      if (fleet.fewest === 1) leaving.forEach(wipe);
      await Promise.all(leaving.map((host) => fleet.start(host)));
    },
  },
  /** As `pm2 restart all` does: two at a time, by a signal that they do not handle, and waiting for none to be ready. */
  'restart all': {
    alone: true,
    async run({ fleet }, hosts) {
      const starts = [];
      for (let at = 0; at < hosts.length; at += 2) {
        const pair = hosts.slice(at, at + 2);
        await Promise.all(pair.map((host) => fleet.kill(host, 'SIGINT')));
        starts.push(...pair.map((host) => fleet.start(host)));
        await Promise.all(pair.map(({ run }) => run.run(() => {})));
      }
      await Promise.all(starts);
    },
  },
};

/** Its nodes each have an `Atomic`, and take calls only once they are ready. */
export class AtomicFleet extends Fleet {
  #etcd;

  /** `setup` names one of {@link SETUPS}. */
  constructor(setup, etcdHosts) {
    super({ tombstoneMs: undefined, ...SETUPS[setup] });
    this.#etcd = etcdHosts && { hosts: etcdHosts, leaseMs: 4000 };
    /** So many nodes are enough for an answer. */
    this.fewest = Math.floor((SETUPS[setup].expectedNodes ?? 0) / 2) + 1;
    /** Without folders, no row outlives the last process. */
    this.kinds = Object.keys(ATOMIC_FAULTS).filter((kind) => setup !== 'memory' || !kind.endsWith(' all'));
  }

  async start(host) {
    await super.start(host, false);
    await host.run.run(async (context, etcd) => {
      const { Atomic } = await context.load('tablemesh/atomic');
      const coordinator = etcd && (await context.load('tablemesh/etcd')).etcdCoordinator(etcd);
      context.atomic = new Atomic(context.node, { coordinator });
      // One clock for all processes of the machine.
      context.now = () => Number(process.hrtime.bigint()) / 1e6;
      await context.node.ready({ timeoutMs: 300_000 });
    }, this.#etcd);
    host.serving = true;
  }

  /** Waits until each of `hosts` has a leader, and knows that they all vote. */
  async led(hosts) {
    const isLed = ({ consensus }) => consensus?.leader && hosts.every(({ name }) => consensus.voters.includes(name));
    for (const end = performance.now() + ELECTION_MS; ; await sleep(50)) {
      const healths = await Promise.all(hosts.map(({ run }) => run.run(({ node }) => node.health())));
      if (healths.every(isLed)) return;
      if (performance.now() > end) throw new Error(`The nodes form no group: ${JSON.stringify(healths)}`);
    }
  }
}

/** Five processes make atomic calls under each kind of fault once, or for `seconds`. Gives the broken promises. */
export async function atomicChaos({ seed, seconds, print }, fleet) {
  const history = new History(new Random(seed + 1));
  const world = { fleet, random: new Random(seed), faults: {}, print, ledger: { inDoubt: (run) => run() } };
  const make = ({ run }, call) => history.record(call, () => run.run(perform, call));
  let isOver = false;
  const call = async (host, timeoutMs) => {
    for (; !isOver; await sleep(20)) if (host.serving) await make(host, history.plan(timeoutMs, 300));
  };
  try {
    await fleet.open();
    const callers = [...fleet.hosts, fleet.spare].flatMap((host) => [call(host, 500), call(host, 10_000)]);
    await injectFaults(world, fleet.kinds, seconds && performance.now() + 1000 * seconds, ATOMIC_FAULTS);
    isOver = true;
    await Promise.all(callers);
    await fleet.led(fleet.hosts);
    const last = history.lastCalls;
    for (const planned of last) {
      // A busy machine can still break a link.
      const end = performance.now() + ELECTION_MS;
      while ((await make(fleet.hosts[0], planned)).code) {
        if (performance.now() > end) throw new Error('The healed cluster answers no call.');
        await sleep(100);
      }
    }
  } catch (error) {
    fleet.failures.push(error.stack);
  } finally {
    isOver = true;
    await fleet.end();
  }
  const failures = fleet.failures.filter((line) => !line.includes('A task cannot start until'));
  return { ...history.counts, faults: world.faults, broken: [...history.check(), ...failures] };
}
