const TOPIC = 'news';

/** Whoever gets a message has the writes that its sender made before it, and none of its later messages. */
export function subscribe(world, run) {
  const lastFrom = new Map();
  run.engine.channels.subscribe(TOPIC, ({ id }) => {
    const { sender, writes } = world.messages[id];
    if (sender === run || !run.alive || world.failure) return;
    world.trace?.(`${run.host.name} gets message ${id} of ${sender.host.name}`);
    world.counts.messages++;
    if (id <= lastFrom.get(sender)) world.fail(`${run.host.name} gets message ${id} after ${lastFrom.get(sender)}`);
    lastFrom.set(sender, id);
    for (const write of writes) run.learn('holds', write);
    world.check(run);
  });
}

export function publish(world, run) {
  const id = world.messages.push({ sender: run, writes: [...run.writes] }) - 1;
  world.trace?.(`${run.host.name} publishes message ${id}`);
  run.engine.channels.publish(TOPIC, { id, padding: ' '.repeat(world.plan.bulky && id % 2 ? 100_000 : 0) });
}
