import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { installFrameworks } from '../stacks/frameworks.js';
import { INSTALL_MS } from '../stacks/project.js';
import { Site, soon } from './hosts.js';
import { Journal } from './journal.js';

/** Where the frameworks have each major version of `signal-exit`. */
const SIGNAL_EXIT = { 3: 'signal-exit', 4: 'foreground-child/node_modules/signal-exit' };
let modules;

beforeAll(async () => {
  modules = join(await installFrameworks(), 'node_modules');
}, INSTALL_MS);

/** Replaces each replica by one on a new host, and stops the old one as soon as the new one is ready. */
async function roll(count, more, stop) {
  const [site, journal] = [new Site(), new Journal()];
  const apps = [];
  const add = async (name) => {
    const host = await site.add(name);
    apps.push(await host.start({ peers: apps.map(({ address }) => address) }, { journal: journal.file, ...more }));
  };
  for (let at = 0; at < count; at++) await add(`old-${at}`);
  await journal.served(count);
  for (let at = 0; at < count; at++) {
    await add(`new-${at}`);
    await stop(apps.shift(), journal, apps);
  }
  await journal.served(count);
  journal.expectExact();
  return journal;
}

const terminate = async (app) => expect(await app.kill('SIGTERM')).toBe('SIGTERM');

test.each([1, 2, 3])(
  'a rolling update of %i with no handler needs nobody, and SIGTERM still ends each',
  async (count) => {
    await roll(count, {}, terminate);
  },
);

test.each([1, 2, 3])('nor does one of %i whose handler never exits, so that SIGKILL follows', async (count) => {
  await roll(count, { handler: 'hangs' }, async (app, journal, others) => {
    app.signal('SIGTERM');
    await soon(() => expect(journal.read('signal').filter(({ by }) => by === app.name)).toHaveLength(1));
    // The grace period.
    await soon(async () => {
      const { consensus } = await others[0].health();
      expect(consensus, JSON.stringify(consensus)).toMatchObject({
        leader: expect.any(String),
        voters: expect.not.arrayContaining([app.name]),
      });
    });
    expect(await app.kill()).toBe('SIGKILL');
    expect(journal.read('signal').filter(({ by }) => by === app.name)).toHaveLength(1);
  });
});

test.each([
  [1, 4],
  [2, 3],
  [3, 4],
])('nor does one of %i with signal-exit %i loaded, whose hooks run once', async (count, version) => {
  const journal = await roll(count, { preload: join(modules, SIGNAL_EXIT[version]) }, terminate);
  expect(journal.read('exit').map(({ signal }) => signal)).toEqual(Array(count).fill('SIGTERM'));
});

test('nor does one whose handler exits only if no other listens', async () => {
  await roll(1, { handler: 'polite' }, async (app) => expect(await app.kill('SIGTERM')).toBe(143));
});
