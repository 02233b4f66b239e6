import { setTimeout as sleep } from 'node:timers/promises';
import { History, perform } from '../simulator/atomic/history.js';
import { Random } from '../simulator/random.js';
import { injectFaults } from './chaos.js';
import { Fleet, PATIENCE_MS } from './fleet.js';

/** The faults that each set-up promises to be exact through. */
export const KINDS = {
  quorum: [
    'kill',
    'kill two',
    'kill all',
    'freeze',
    'rolling restart',
    'cut a link',
    'cut one off',
    'split',
    'slow links',
    'wrong clock',
  ],
  open: ['kill', 'rolling restart', 'wrong clock'],
};

/** Its nodes each have an `Atomic`, and take calls only once they are ready. */
export class AtomicFleet extends Fleet {
  #etcd;

  constructor({ etcd, ...options }) {
    super({ tombstoneMs: undefined, ...options });
    this.#etcd = etcd;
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
}

/** Five processes make atomic calls under each kind of fault once, or for `seconds`. Gives the broken promises. */
export async function atomicChaos({ seed, kinds, seconds, print }, fleet) {
  const history = new History(new Random(seed + 1));
  const world = { fleet, random: new Random(seed), faults: {}, print, ledger: { inDoubt: (run) => run() } };
  const make = ({ run }, call) => history.record(call, () => run.run(perform, call));
  let isOver = false;
  const call = async (host, timeoutMs) => {
    for (; !isOver; await sleep(20)) if (host.serving) await make(host, history.plan(timeoutMs, 300));
  };
  try {
    await fleet.open();
    const callers = fleet.hosts.flatMap((host) => [call(host, 500), call(host, 10_000)]);
    await injectFaults(world, kinds, seconds && performance.now() + 1000 * seconds).finally(() => {
      isOver = true;
    });
    await Promise.all(callers);
    await fleet.linked();
    const last = [...history.keys.map((key) => ({ op: 'get', key })), { op: 'count', key: 'count' }];
    for (const planned of last) {
      // A busy machine can still break a link.
      const end = performance.now() + PATIENCE_MS;
      while ((await make(fleet.hosts[0], planned)).code) {
        if (performance.now() > end) throw new Error('The healed cluster answers no call.');
        await sleep(100);
      }
    }
    const failures = fleet.failures.filter((line) => !line.includes('A task cannot start until'));
    return { ...history.counts, faults: world.faults, broken: [...history.check(), ...failures] };
  } finally {
    await fleet.end();
  }
}
