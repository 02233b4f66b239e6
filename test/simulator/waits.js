import { checkOutlived } from './currency.js';
import { FAULTS } from './faults.js';
import { lessons, onlinePeers } from './peers.js';

/** Once `flush()` resolves, the nodes that it counted hold this run's earlier writes, and so does its disk if asked. */
export function flush(world, run) {
  const { random } = world;
  const { engine } = run;
  const writes = [...run.writes];
  const facts = run.knows.facts.length;
  const disk = run.host.durable && random.chance(0.4);
  const acks = random.chance(0.7) ? 'all' : 1 + random.below(world.hosts.length);
  const lastStamp = engine.replica.pin(engine.replica.lastStamp);
  const resolved = (copies) => {
    world.trace?.(`${run.host.name} flushed ${writes.length} writes to ${copies} copies${disk ? ' and disk' : ''}`);
    if (copies < acks) world.fail(`flush resolved with ${copies} of ${acks} copies`);
    if (disk) run.syncedFacts = Math.max(run.syncedFacts, facts);
    for (const { link, peer } of onlinePeers(world, run)) {
      if (acks !== 'all' && engine.replicator.peers.get(link.origin).acked < lastStamp()) continue;
      for (const write of writes) peer.learn('holds', write);
      world.counts.acknowledged += writes.length;
      world.check(peer);
    }
    if (disk && !world.healed && world.plan.faults.includes('powerCut') && random.chance(0.3)) {
      FAULTS.powerCut(world, run.host);
    }
  };
  run.when(engine.flush(acks, disk), resolved, ({ code, stack }) => {
    if (code !== 'CLOSED' && !(code === 'FILE_ERROR' && run.troubledAt < Infinity)) world.fail(stack);
  });
}

/** Once `catchUp()` resolves, the run holds what the peers that stayed online held when it asked. */
export function catchUp(world, run) {
  const { engine } = run;
  if (!engine.ready) return;
  const asked = onlinePeers(world, run).map(({ link, peer }) => ({ link, held: lessons(world, run, peer) }));
  const probe = engine.replicator.probe();
  run.when(
    () => (engine.isReady() && probe.waitingFor.length === 0) || undefined,
    () => {
      world.trace?.(`${run.host.name} caught up`);
      for (const { link, held } of asked) if (link.open) for (const { kind, write } of held) run.learn(kind, write);
      world.check(run);
    },
  );
}

/** Once `ready()` resolves, the run holds what the peers that it reached held when it started. */
export function ready(world, run) {
  const held = new Map(world.hosts.map(({ run: peer }) => [peer, peer?.alive ? lessons(world, run, peer) : []]));
  run.when(
    () => run.engine.isReady() || undefined,
    () => {
      world.trace?.(`${run.host.name} is ready`);
      checkOutlived(world, run);
      for (const { peer } of onlinePeers(world, run))
        for (const { kind, write } of held.get(peer) ?? []) run.learn(kind, write);
      world.check(run);
    },
  );
}
