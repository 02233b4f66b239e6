// Opens the dataDir that it is given, writes its pid there, prints how that went, and stays until its input ends.
import { createNode } from 'tablemesh';

const node = createNode({
  dataDir: process.argv[2],
  joinTimeoutMs: 100,
  logger: { debug() {}, info() {}, warn() {}, error() {} },
});
try {
  await node.ready();
  const pids = process.env.WRITES_OWN_ROW
    ? [...node.table('own').set(process.pid, true).keys()]
    : node.table('t').update('pids', (earlier = []) => [...earlier, process.pid]);
  await node.flush({ disk: true });
  console.log(JSON.stringify({ pids }));
  process.stdin.resume();
} catch ({ code, message }) {
  console.log(JSON.stringify({ code, message }));
}
