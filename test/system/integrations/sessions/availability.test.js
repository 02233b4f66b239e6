import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { FRAMEWORKS, HOUR, MINUTE, movableClock, startApp, startApps } from '../../../integrations/sessions/apps.js';
import { Browser } from '../../../integrations/sessions/browser.js';
import { engineOf } from '../../../support/inside.js';
import { openGate, startNetwork } from '../../../support/network.js';
import {
  eventually,
  linked,
  openNode,
  SECRET,
  scratchFolder,
  startCluster,
  startNode,
} from '../../../support/nodes.js';
import { startPeerProcess } from '../../../support/peer-process.js';

const DEFAULT_WAITS = { store: { saveWaitMs: undefined, missWaitMs: undefined } };

function logInAndGoTo(app) {
  return ({ session }) => {
    session().user = 'ann';
    return { redirectTo: app.url };
  };
}

/** A browser with a cookie that is signed as it should be, of a session that no other node has. */
async function stranger(framework) {
  const browser = new Browser();
  await (await startApp(framework, openNode())).set(browser, { user: 'nobody' });
  return browser;
}

describe.each(FRAMEWORKS)('%s', (framework) => {
  test('a login on one node is seen after a redirect to another, over a link that takes 200 ms', async () => {
    const network = await startNetwork(2);
    const [a, b] = await startApps(framework, network.nodes, DEFAULT_WAITS);
    network.slow(200, a.node);
    expect(await a.run(new Browser(), logInAndGoTo(b))).toEqual({ user: 'ann' });
  });

  test('so is a login into a session that both nodes already hold, and then its logout', async () => {
    const network = await startNetwork(2);
    const [a, b] = await startApps(framework, network.nodes);
    const browser = new Browser();
    await a.set(browser, { cart: 1 });
    network.slow(100, a.node);
    expect(await a.run(browser, logInAndGoTo(b))).toEqual({ cart: 1, user: 'ann' });
    await a.logOut(browser);
    expect(await b.read(browser)).toEqual({});
  });

  test('with default options, ten logins and logouts a second are each seen next on another node, 200 ms away', async () => {
    const network = await startNetwork(2);
    const [a, b] = await startApps(framework, network.nodes, DEFAULT_WAITS);
    const browsers = Array.from({ length: 20 }, () => new Browser());
    for (const [at, browser] of browsers.entries()) await a.set(browser, at % 2 ? { user: 'ann' } : { cart: 1 });
    network.slow(200, a.node);
    await eventually(() => expect(engineOf(a.node).mesh.roster.find('b').roundTripMs).toBeGreaterThan(390));
    const visit = async (browser, at) => {
      await setTimeout(100 * at);
      await (at % 2 ? a.logOut(browser) : a.set(browser, { user: 'ann' }));
      return b.read(browser);
    };
    expect(await Promise.all(browsers.map(visit))).toEqual(
      browsers.map((_, at) => (at % 2 ? {} : { cart: 1, user: 'ann' })),
    );
  });

  test('a miss finds a login that the save did not wait for, by way of a third node', async () => {
    const network = await startNetwork(3);
    const [a, b, c] = await startApps(framework, network.nodes, { store: { saveWaitMs: 1 } });
    network.cut(a.node, b.node);
    network.slow(50, b.node, c.node);
    const browser = new Browser();
    await a.set(browser, { user: 'ann' });
    await a.node.flush();
    expect(await b.read(browser)).toEqual({ user: 'ann' });
  });

  test('misses at once share their round trips, and hits and logged-out sessions need none', async () => {
    const network = await startNetwork(2);
    const [a] = await startApps(framework, network.nodes);
    const [ann, bob, unknown] = [new Browser(), new Browser(), await stranger(framework)];
    for (const browser of [ann, bob]) await a.set(browser, { user: 'someone' });
    await a.logOut(bob);
    const probes = vi.spyOn(engineOf(a.node).replicator, 'probe');
    for (const browser of [ann, bob]) await a.read(browser);
    expect(probes).not.toHaveBeenCalled();

    expect(await a.read(unknown)).toEqual({});
    expect(probes).toHaveBeenCalledTimes(1);
    const misses = await Promise.all(Array.from({ length: 50 }, (_, index) => a.store.get(`unknown-${index}`)));
    expect(misses.filter(Boolean)).toEqual([]);
    expect(probes).toHaveBeenCalledTimes(2);
  });

  test('a frozen or dead peer fails no request, and only the first ones wait for it', async () => {
    const pass = movableClock(performance);
    const nodes = await startCluster(2, { downAfterMs: 10 * HOUR });
    const { child, id } = await startPeerProcess(nodes, { downAfterMs: 10 * HOUR });
    const [a, b] = await startApps(framework, nodes, { store: { saveWaitMs: 200, missWaitMs: 200 } });
    const patient = await startApp(framework, a.node, { store: { saveWaitMs: HOUR, missWaitMs: HOUR } });
    const unknown = await stranger(framework);
    const useEverything = async (app) => {
      const browser = new Browser();
      expect(await app.run(browser, logInAndGoTo(b))).toEqual({ user: 'ann' });
      expect(await app.read(unknown.copy())).toEqual({});
      await app.logOut(browser);
      expect(await app.read(browser)).toEqual({});
    };

    child.kill('SIGSTOP');
    await useEverything(a);
    expect(a.node.isOnline(id)).toBe(true);
    // The peer has now owed its answers for all of the patience. A request that waited again would take an hour.
    pass(HOUR);
    await useEverything(patient);

    child.kill('SIGCONT');
    expect(await a.node.flush()).toEqual({ copies: 3 });
    child.kill('SIGKILL');
    await useEverything(patient);
  });

  test('sessions survive a rolling restart of every node, each serving before it is ready', async () => {
    const apps = await startApps(framework, await startCluster(3));
    const browser = new Browser();
    await apps[0].set(browser, { user: 'ann', restarts: 0 });
    for (const [index, { node }] of [...apps].entries()) {
      await node.close();
      const gate = Object.assign(await openGate(), { target: apps[(index + 1) % 3].node.address, delayMs: 10 });
      onTestFinished(gate.close);
      const next = openNode({ name: node.name, secret: SECRET, listen: '127.0.0.1:0', peers: [gate.address] });
      apps[index] = await startApp(framework, next);
      expect(await apps[index].run(browser, ({ session }) => session().restarts++)).toEqual({
        user: 'ann',
        restarts: index + 1,
      });
      await linked(...apps.map((app) => app.node));
    }
    for (const app of apps) expect(await app.read(browser)).toEqual({ user: 'ann', restarts: 3 });
  });

  test.each(['dataDir', 'a dump'])('%s takes sessions through a stop of all nodes, deadlines too', async (way) => {
    const pass = movableClock();
    const file = join(scratchFolder(), 'all.dump');
    const disk = way === 'dataDir' ? { dataDir: scratchFolder() } : {};
    const network = await startNetwork(2, (index) => (index === 0 ? disk : {}));
    const [a, b] = await startApps(framework, network.nodes, { store: { merge: true } });
    const [ann, bob] = [new Browser(), new Browser()];
    await a.set(ann, { user: 'ann', flash: 'hello' });
    await b.set(bob, { user: 'bob' });
    network.cut(a.node);
    await a.set(ann, { cart: 1 });
    await b.run(ann, ({ session }) => delete session().flash);
    await network.heal();
    await a.node.catchUp();
    await a.node.dump(file);
    await Promise.all([a.node.close(), b.node.close()]);

    pass(30 * MINUTE);
    const [c, d] = await startApps(framework, await startCluster(2, (index) => (index === 0 ? disk : {})));
    if (way !== 'dataDir') await c.node.restore(file);
    expect(await d.read(ann)).toEqual({ user: 'ann', cart: 1 });
    pass(31 * MINUTE);
    expect(await d.read(bob)).toEqual({});
    expect(await c.read(ann)).toEqual({ user: 'ann', cart: 1 });
  });
});

test('express: a save that nobody waits for still holds the redirect back', async () => {
  const network = await startNetwork(2);
  const [a, b] = await startApps('express', network.nodes);
  const browser = new Browser();
  await a.set(browser, { cart: 1 });
  network.slow(100, a.node);
  const landed = await a.run(browser, (visit) => {
    const redirect = logInAndGoTo(b)(visit);
    visit.session().save();
    return redirect;
  });
  expect(landed).toEqual({ cart: 1, user: 'ann' });
});

test('express: a response that streams goes on after a save in its middle', async () => {
  const [a] = await startApps('express', await startCluster(2));
  const { promise: gotFirst, resolve } = deferred();
  const url = a.urlOf(async ({ request: { res }, session, save }) => {
    session().step = 1;
    const saved = save();
    res.write('first');
    await Promise.all([saved, gotFirst]);
    res.end('last');
    return new Promise(() => {});
  });
  const parts = [];
  for await (const part of (await fetch(url)).body) resolve(parts.push(Buffer.from(part).toString()));
  expect(parts).toEqual(['first', 'last']);
});

test('a node that uses no session store holds the sessions for those that come later', async () => {
  const [first, keeper] = await startCluster(2);
  const browser = new Browser();
  await (await startApp('express', first)).set(browser, { user: 'ann' });
  await first.close();
  const later = await startApp('express', await startNode({ peers: [keeper.address] }));
  expect(await later.read(browser)).toEqual({ user: 'ann' });
});

function deferred() {
  const parts = {};
  parts.promise = new Promise((resolve) => Object.assign(parts, { resolve }));
  return parts;
}
