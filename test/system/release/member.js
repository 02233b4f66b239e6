// A node of the package in the working folder, which runs the functions that its parent sends.
import { readFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';

const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
const file = (path) => import(pathToFileURL(path));
const load = (subpath) => file(exports[subpath].import.default);
const { createNode } = await load('.');
const member = { node: createNode(JSON.parse(process.argv[2])), load, file };

process.once('disconnect', () => process.exit());
process.on('message', async ({ id, source, parameters }) => {
  try {
    process.send({ id, result: await new Function(`return ${source}`)()(member, ...parameters) });
  } catch (error) {
    process.send({ id, error: error.stack, code: error.code });
  }
});
await member.node.ready().then(
  () => process.send({ address: member.node.address }),
  (error) => process.send({ error: error.stack, code: error.code }),
);
