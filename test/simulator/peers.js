/**
 * What `run` must reflect once it has caught up with `peer`. A catch-up removes what the peer buried if the run has
 * missed the reason. If it has had that and let go of it, or has caught up with a third node, it takes an audit.
 */
export function lessons(world, run, peer) {
  // A disk may have kept more than it is credited with, so every run of the host counts.
  const held = world.runs.filter(({ host }) => host === run.host).flatMap(({ knows }) => [...knows.holds]);
  const missed = (row) => !held.some((write) => write !== row && write.key === row.key && write.stamp >= row.stamp);
  return peer.knows.facts.filter(
    ({ kind, write }) => kind === 'holds' || (kind === 'buried' && world.hosts.length === 2 && missed(write)),
  );
}

export function onlinePeers(world, run) {
  return [...run.engine.mesh.links.values()].flatMap((link) => {
    const peer = world.runs.find(({ engine }) => engine.replica.origin === link.origin);
    return peer.alive ? [{ link, peer }] : [];
  });
}
