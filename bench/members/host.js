// The process of one member: it answers the parent's calls with the exports of the module that it is told to load.
import { startProfiler } from './profiler.js';

const kind = process.argv[2];
const loading = import(`./${kind}.js`).then((module) => ({ open() {}, ...module, ...module.default }));
let profiles = ['tablemesh', 'web-server', 'socket-server'].includes(kind) && process.env.BENCH_PROFILES;
let cutProfile;

process.on('disconnect', () => process.exit());
process.on('message', async ({ id, name, args }) => {
  if (args.library) profiles = false; // the last release is a peer
  try {
    await cutProfile?.(`before-${name}`); // a replica does its work between calls
    const result = await (await loading)[name](args);
    await cutProfile?.(name);
    if (profiles) cutProfile ??= await startProfiler(profiles);
    process.send({ id, result });
  } catch (error) {
    process.send({ id, error: error.stack ?? String(error) });
  }
});
