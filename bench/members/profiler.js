import { mkdirSync, writeFileSync } from 'node:fs';
import { Session } from 'node:inspector/promises';
import { join } from 'node:path';

const MIN_BUSY_MS = 10;

/** Gives `cut(name)`, which saves the CPU profile since the last cut, unless the process hardly worked. */
export async function startProfiler(folder) {
  const session = new Session();
  let since = performance.eventLoopUtilization();
  let saved = 0;
  mkdirSync(folder, { recursive: true });
  session.connect();
  await session.post('Profiler.enable');
  await session.post('Profiler.start');
  return async (name) => {
    const { active } = performance.eventLoopUtilization(since);
    const { profile } = await session.post('Profiler.stop');
    if (active >= MIN_BUSY_MS) {
      writeFileSync(join(folder, `${name}-${process.pid}-${++saved}.cpuprofile`), JSON.stringify(profile));
    }
    await session.post('Profiler.start');
    since = performance.eventLoopUtilization();
  };
}
