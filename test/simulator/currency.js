import { lessons, onlinePeers } from './peers.js';

/** A catch-up that ends sooner than this after a stall cannot have been given up. */
const PROMPT_MS = 800;
/** The stall for which peers stop waiting for an awaited write. */
const LONG_STALL_MS = 250;

/** Thaws the run. A call that it takes in the turn in which it wakes is answered from all that its peers held then. */
export function wake(world, run, stalledMs) {
  const { engine } = run;
  const { scheduler } = world;
  if (!run.alive || engine.closing || !engine.ready || stalledMs < LONG_STALL_MS) return run.thaw();
  const wokeAt = scheduler.now;
  const asked = onlinePeers(world, run).map(({ peer }) => ({ peer, held: lessons(world, run, peer) }));
  const answer = () => {
    if (scheduler.now - wokeAt >= PROMPT_MS || engine.closing) return;
    world.trace?.(`${run.host.name} answers after its stall`);
    world.counts.wakes++;
    for (const { peer, held } of asked)
      if (peer.alive && !peer.engine.closing) for (const { kind, write } of held) run.learn(kind, write);
    world.check(run);
  };
  const isCurrent = engine.currency.pending();
  if (!isCurrent) answer();
  run.thaw();
  if (isCurrent) run.when(() => isCurrent() || undefined, answer);
}

/** The peers with folders that a run leaves running, of those that it has known for long enough to have stored that. */
export function survivors(world, run) {
  const { scheduler, plan } = world;
  if (!run.host.durable || run.troubledAt < Infinity || plan.clocks !== 'right' || !run.engine?.ready) return [];
  const isOld = ({ link }) => scheduler.now - (run.pulledAt.get(link) ?? Infinity) > 1000;
  return onlinePeers(world, run)
    .filter(isOld)
    .flatMap(({ peer }) => (peer.host.durable ? [peer.host.name] : []));
}

/** A run that is ready from its folder alone names the members that outlived that. */
export function checkOutlived(world, run) {
  if (run.hasLinked || run.pulledAt.size > 0 || run.engine.mesh.links.size > 0 || run.outlivedBy.length === 0) return;
  world.counts.outlived++;
  const unnamed = run.outlivedBy.filter((name) => !run.engine.currency.lack?.includes(name));
  if (unnamed.length > 0) world.fail(`${run.host.name} passes for current, though ${unnamed} outlived its folder`);
}
