import { EPOCH } from './scheduler.js';

const STAMPS = ['stamp', 'cut', 'loadedCut'];

/**
 * Keeps the record in step when a node gives its writes new stamps. Returns what puts the record back, for a disk
 * that turns out to hold the old ones.
 */
export function restampRecord(world, run, restamp) {
  const { replica } = run.engine;
  const before = run.writes.map((write) => ({ ...write }));
  const pins = before.map((write) =>
    STAMPS.filter((name) => write[name]).map((name) => [name, replica.pin(write[name])]),
  );
  restamp();
  const held = new Map();
  for (const store of replica.stores()) {
    const hold = (entry) => {
      // A save that cuts is recorded under the stamp of its note, which outlasts a session that a jump has ended.
      const isLeftOver = store.head.type === 'sessions' && entry.note && store.rows.get(entry.key) === undefined;
      if (!isLeftOver) held.set(`${entry.origin} ${entry.stamp}`, entry);
    };
    for (const _ of store.scan(0, false, hold));
  }
  const offMs = run.now() - EPOCH - world.scheduler.now;
  for (const [index, write] of run.writes.entries()) {
    for (const [name, pinned] of pins[index]) write[name] = pinned();
    write.origin = replica.origin;
    if (write.until) write.until = Math.min(write.until, write.until + offMs - write.offMs - 50);
    if (write.deadline === 0) continue;
    const moved = run.hasRestored ? write.deadline : write.deadline + offMs - write.offMs;
    write.movedEarlier = moved < write.deadline;
    const found = held.get(`${write.origin} ${write.stamp}`);
    // A row that has expired may be held as a tombstone under its own name.
    const entry = (write.kind === 'set' || write.kind === 'touch') && found?.value === undefined ? undefined : found;
    if (write.kind === 'add') write.deadline = Math.min(write.deadline, moved - 50, entry?.deadline || Infinity);
    else if (entry || write.deadline > run.latestAlone) write.deadline = entry?.deadline ?? moved;
    else Object.assign(write, { deadline: Math.min(write.deadline, moved), ttlMs: undefined });
  }
  for (const ledger of world.ledgers) ledger.restamped?.(run);
  return () => {
    for (const [index, write] of before.entries()) Object.assign(run.writes[index], write);
  };
}
