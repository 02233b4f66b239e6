// What Bun and Deno run. Takes a dataDir.
import { createNode } from 'tablemesh';

const dataDir = process.argv[2];
const writer = createNode({ dataDir });
writer.table('t').set('k', 1);
await writer.close();
const reader = createNode({ dataDir });
const kept = reader.table('t').get('k');
await reader.close();

const refusals = [];
for (const options of [
  { cluster: 'app', discovery: 'local' },
  { listen: '127.0.0.1:0', secret: 'a secret that is long enough' },
]) {
  const node = createNode(options);
  await node.ready().catch(({ code, message }) => refusals.push({ code, message }));
  await node.close();
}
console.log(JSON.stringify({ kept, refusals }));
