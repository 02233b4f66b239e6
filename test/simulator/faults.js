import { wake } from './currency.js';
import { Disk } from './disk.js';
import { Knowledge } from './knowledge.js';
import { WRONG_BY_MS } from './true-time.js';

function end(world, host, how) {
  if (!host.run.alive) return;
  how(host.run);
  world.scheduler.after(world.random.pick([0, 50, 1000, 6000]), () => world.start(host));
}

/** Each takes the world, the host that it strikes, and another host. */
export const FAULTS = {
  cut({ network }, host, other) {
    network.cut(host, other);
    network.cut(other, host);
  },
  cutOneWay: ({ network }, host, other) => network.cut(host, other),
  partition({ network, hosts, random }, host) {
    const side = hosts.filter((one) => one === host || random.chance(0.25));
    for (const one of side) {
      for (const other of hosts.filter((far) => !side.includes(far))) {
        FAULTS.cut({ network }, one, other);
        network.reset(one.run, { to: other });
        network.reset(other.run, { to: one });
      }
    }
  },
  delay: ({ network, random }, host, other) => network.slow(host, other, random.pick([300, 2000])),
  reconnect: ({ network, random }, host, other) => network.reset(host.run, { to: other, silent: random.chance(0.3) }),
  freeze(world, { run }) {
    const { scheduler, random } = world;
    run.trouble();
    if (!run.frozen) run.frozenAt = scheduler.now;
    run.frozen = true;
    const forMs = random.pick([100, 400, 2000, 6000]);
    scheduler.after(forMs, () => run.frozen && wake(world, run, scheduler.now - run.frozenAt));
  },

  close: (world, host) => end(world, host, (run) => run.usable && run.close()),
  exit: (world, host) => end(world, host, (run) => run.usable && run.exit()),
  kill: (world, host) => end(world, host, (run) => run.crash()),
  powerCut(world, host) {
    host.run.powerCut = true;
    FAULTS.kill(world, host);
  },
  crashInWrite({ random }, { run }) {
    run.powerCut = random.chance(0.5);
    run.disk.crashIn = random.below(12);
  },
  stopAll(world) {
    const how = world.random.pick([FAULTS.close, FAULTS.kill, FAULTS.powerCut]);
    for (const host of world.hosts) how(world, host);
  },
  emptyDisk(world, host) {
    FAULTS.kill(world, host);
    host.stored = { disk: new Disk(), knows: new Knowledge() };
  },
  /** The first strike copies the disk, and the next starts the node from that copy. */
  oldDisk(world, host) {
    if (host.copy) {
      FAULTS.kill(world, host);
      host.stored = host.copy;
    }
    host.copy = host.run.alive && !host.run.mayRestamp ? host.run.stored(false) : undefined;
  },
  fullDisk({ scheduler, random }, { run }) {
    if (run.mayRestamp) return;
    run.trouble();
    run.disk.full = true;
    scheduler.after(random.pick([100, 3000]), () => {
      run.disk.full = false;
    });
  },

  skew({ random }, host) {
    host.skewMs = random.below(6000) - 3000;
  },
  /** Always the same host's clock: by a jump or from its next start, for a moment or until everything heals. */
  wrongClock(world) {
    const { random, scheduler, wrongHost: host } = world;
    if (random.chance(0.6)) FAULTS.kill(world, host);
    world.setClock(host, random.pick(WRONG_BY_MS));
    if (random.chance(0.4)) scheduler.after(random.pick([500, 5000]), () => world.setClock(host, 0));
  },
  jump({ scheduler, random }, host) {
    host.skewMs = random.pick([-600_000, -30_000, 30_000, 600_000]);
    scheduler.after(random.pick([500, 5000]), () => {
      host.skewMs = 0;
    });
  },
};
