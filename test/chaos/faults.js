import { cpSync, existsSync, renameSync, rmSync } from 'node:fs';

const YEAR = 365 * 86_400_000;
const WRONG_BY_MS = [5 * YEAR, 500 * YEAR, 600_000, -600_000, -Date.now()];

const hasMetNobody = ({ node }) => node[Symbol.for('tablemesh.host')].life.replica.clock.history !== undefined;

/** The processes die at once, and start again from their disks. */
async function crash({ fleet, hold }, hosts) {
  await Promise.all(hosts.map((host) => fleet.kill(host)));
  for (const { dataDir } of hosts) {
    if (existsSync(dataDir) && !existsSync(`${dataDir}.old`)) cpSync(dataDir, `${dataDir}.old`, { recursive: true });
  }
  await hold();
  await Promise.all(hosts.map((host) => fleet.start(host)));
}

async function cut({ hold }, gates) {
  for (const gate of gates) gate.shut();
  await hold();
  for (const gate of gates) gate.open();
}

/**
 * Each breaks something, lets `hold` pass some time, and mends it. `hosts` is shuffled, and holds only those that no
 * other fault is using. Those with `alone` run while nothing else is broken.
 */
export const FAULTS = {
  kill: { hosts: 1, run: crash },
  'kill two': { hosts: 2, run: crash },
  'kill all': { alone: true, run: crash },
  freeze: {
    hosts: 1,
    async run({ hold }, [{ run }]) {
      run.signal('SIGSTOP');
      await hold();
      run.signal('SIGCONT');
    },
  },
  'rolling restart': {
    alone: true,
    async run({ fleet }, hosts) {
      for (const host of hosts) {
        await fleet.close(host);
        await fleet.start(host);
      }
    },
  },
  'cut a link': { hosts: 2, run: (world, [one, other]) => cut(world, world.fleet.between([one], [other])) },
  'cut one off': { hosts: 1, run: (world, hosts) => cut(world, world.fleet.between(hosts)) },
  split: { hosts: 2, run: (world, hosts) => cut(world, world.fleet.between(hosts)) },
  'slow links': {
    hosts: 1,
    async run({ fleet, hold }, hosts) {
      for (const gate of fleet.between(hosts)) gate.delayMs = 300;
      await hold();
      for (const gate of fleet.between(hosts)) gate.delayMs = 0;
    },
  },
  /** One clock at a time is wrong, by a jump and then from a start, during which its node takes writes. */
  'wrong clock': {
    hosts: 1,
    run: ({ fleet, ledger, hold, random }, [host]) =>
      ledger.inDoubt(async () => {
        const { run } = host;
        const skewMs = random.pick(WRONG_BY_MS);
        await fleet.setClock(host, skewMs);
        await hold();
        run.endsAheadAlone = skewMs > 0 && (await run.run(hasMetNobody));
        await fleet.kill(host);
        await fleet.start(host);
        await hold();
        await host.run.run(({ node }) => node.ready());
        await fleet.setClock(host, 0);
      }),
  },
  /** It returns with the disk of an earlier crash, or else an empty one, and has every copy again before the next. */
  'lose a disk': {
    alone: true,
    async run({ fleet }, hosts) {
      const host = hosts.find(({ dataDir }) => existsSync(`${dataDir}.old`)) ?? hosts[0];
      await fleet.kill(host);
      rmSync(host.dataDir, { recursive: true });
      if (host !== hosts[0] && existsSync(`${host.dataDir}.old`)) renameSync(`${host.dataDir}.old`, host.dataDir);
      await fleet.start(host, false);
      await fleet.catchUp();
      host.serving = true;
    },
  },
};
