import { setTimeout as sleep } from 'node:timers/promises';
import { createNode } from 'tablemesh';

const MEMBERS_TIMEOUT_MS = 15_000;

let node;
let table;

const commands = {
  async start(options, { name, key, indexes }, rows) {
    node = createNode(options);
    table = node.table(name, { key, indexes });
    for (const row of rows) table.insert(row);
    await node.ready();
    return node.address;
  },

  /** The names of the online nodes, as soon as there are that many, or else when time is up. */
  async online(expectedCount) {
    const deadline = performance.now() + MEMBERS_TIMEOUT_MS;
    for (;;) {
      const online = node.members().filter(({ status }) => status === 'online');
      if (online.length === expectedCount || performance.now() > deadline) return online.map(({ name }) => name);
      await sleep(10);
    }
  },

  insert(rows) {
    for (const row of rows) table.insert(row);
  },
  delete: (key) => table.delete(key),
  flush: () => node.flush(),
  get: (key) => table.get(key),
  match: (field, value) => table.match({ [field]: value }),
  entries: () => [...table.entries()],
  dump: (path) => table.dump(path),
  restore: (path) => table.restore(path),
  openShop: async () => (await import('./shop.js')).openShop(node),
  close: () => node.close(),
};

process.on('message', async ({ command, args }) => {
  const reply = await (async () => ({ result: await commands[command](...args) }))().catch((error) => ({
    error: error.message,
  }));
  process.send(reply, () => {}); // a send fails only if the parent is gone
});

// Ctrl-C reaches every process of the terminal: the parent decides. If the parent dies, the channel closes.
process.on('SIGINT', () => {});
process.on('disconnect', () => process.exit());
