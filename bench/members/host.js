// The process of one member: it answers the parent's calls with the exports of the module that it is told to load.
import { answerCalls } from '../../dist/cli/bench/member.js';
import { startProfiler } from './profiler.js';

const kind = process.argv[2];
const loading = import(`./${kind}.js`).then((module) => ({ open() {}, ...module, ...module.default }));
let profiles =
  ['tablemesh', 'web-server', 'socket-server', 'keyv', 'client'].includes(kind) && process.env.BENCH_PROFILES;
let cutProfile;

answerCalls(async (name, args) => {
  if (args.library) profiles = false; // the last release is a peer
  await cutProfile?.(`before-${name}`); // a replica does its work between calls
  const result = await (await loading)[name](args);
  await cutProfile?.(name);
  if (profiles) cutProfile ??= await startProfiler(profiles);
  return result;
});
