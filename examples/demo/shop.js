// What a node of the demo does while the dashboard is open: a made-up shop, so that every page has something to show.
import { randomInt, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Atomic } from 'tablemesh/atomic';
import { Beacon } from 'tablemesh/beacon';
import { Config } from 'tablemesh/config';
import { SessionStore } from 'tablemesh/koa-session';
import { Services } from 'tablemesh/services';
import { Tasks } from 'tablemesh/tasks';

const PRODUCTS = ['tea', 'coffee', 'cocoa', 'honey', 'ginger', 'mint'];
const pick = (items) => items[randomInt(items.length)];
const untilStopped = ({ signal }) => once(signal, 'abort');

function repeat(everyMs, step) {
  (async () => {
    for (;;)
      await sleep(everyMs)
        .then(step)
        .catch(() => {}); // a step fails while another node is being killed
  })();
}

export async function openShop(node) {
  const isWorker = node.name.startsWith('worker');
  await new Beacon(node).register(isWorker ? { resource: 'worker' } : { resource: 'web', requirements: ['worker'] });
  await new Services(node).register(isWorker ? 'invoices' : 'prices', () => 'done', { capabilities: ['eur', 'usd'] });
  const tasks = new Tasks(node);
  tasks.singleton('nightly report', untilStopped);
  tasks.partitioned('mail', 8, untilStopped);
  const config = new Config(node);
  if (isWorker)
    for (const [key, value] of Object.entries({ 'limits.upload': 10, 'mail.password': 'made up', banner: 'Sale' }))
      await config.set(key, value);

  const atomic = new Atomic(node);
  repeat(500, () => atomic.lock('stock count', () => sleep(3000), { timeoutMs: 60_000 }));
  const sessions = new SessionStore({ node });
  repeat(300, () => sessions.set(randomUUID(), { user: `user${randomInt(1000)}` }, 600_000));
  const [carts, pages, views] = [
    node.table('carts', { ttlMs: 900_000 }),
    node.cache('pages', { ttlMs: 30_000 }),
    node.counters('views'),
  ];
  repeat(50, async () => {
    for (let left = randomInt(Math.round(5 + 3 * Math.sin(Date.now() / 4000))); left > 0; left--) {
      const items = Array.from({ length: randomInt(1, 4) }, () => ({
        product: pick(PRODUCTS),
        count: randomInt(1, 6),
      }));
      carts.set(`cart:${randomInt(5000)}`, { items, paid: false, changedAt: new Date() });
      views.add(`/${pick(PRODUCTS)}`);
      await pages.fetch(`/${pick(PRODUCTS)}/${randomInt(40)}`, (path) => `<h1>${path}</h1>`);
    }
  });
}
