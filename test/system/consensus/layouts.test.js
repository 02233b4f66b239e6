import { join } from 'node:path';
import { expect, test } from 'vitest';
import { SECRET, scratchFolder } from '../../support/nodes.js';
import { CLI, PATIENT, Site, soon } from './hosts.js';
import { Journal } from './journal.js';

const LONG = { timeout: 300_000 };
const CLUSTER = { TABLEMESH_CLUSTER: 'shop', TABLEMESH_SECRET: SECRET };

const stopAll = async (programs, signal = 'SIGTERM') => {
  const ends = await Promise.all(programs.map((program) => program.kill(signal)));
  expect(ends).toEqual(programs.map(() => (signal === 'SIGTERM' ? 0 : signal)));
};

const serve = (host, flags, env) =>
  host.spawn([process.execPath, CLI, 'serve', ...flags], { env: { ...CLUSTER, ...env } });

async function openWeb(site, name, journal, env) {
  const host = await site.add(name);
  return Object.assign(host.open({}, { journal: journal.file, handler: 'closes' }, { ...CLUSTER, ...env }), { host });
}

test('the Compose recipe goes down and up, on new containers each time, and loses no count', LONG, async () => {
  const [site, journal, volume] = [new Site(), new Journal(), scratchFolder()];
  const env = { TABLEMESH_LISTEN: '0.0.0.0:4370' };
  let containers = 0;
  const startKeeper = async () => {
    const host = await site.add(`keeper-${++containers}`);
    site.publish(`${host.ip} keeper`);
    const keeper = serve(host, ['--data-dir', volume], env);
    await soon(async () => {
      const check = host.spawn([process.execPath, CLI, 'tables'], { env: { ...CLUSTER, ...env } });
      expect(await check.ended, check.output + keeper.output).toBe(0);
    });
    return keeper;
  };
  const startWeb = async () => {
    const web = [];
    for (let at = 0; at < 3; at++)
      web.push(await openWeb(site, `web-${++containers}`, journal, { ...env, TABLEMESH_PEERS: 'keeper:4370' }));
    await journal.served(3);
    return web;
  };
  let [keeper, web] = [await startKeeper(), await startWeb()];

  // `docker compose down` stops what depends on the keeper first.
  await stopAll(web);
  await stopAll([keeper]);
  [keeper, web] = [await startKeeper(), await startWeb()];

  // A new image for the keeper alone.
  await journal.outage(async () => {
    await stopAll([keeper]);
    keeper = await startKeeper();
    await journal.served(3);
  });

  // `docker compose kill`
  await stopAll([keeper, ...web], 'SIGKILL');
  await startKeeper();
  await startWeb();
  journal.expectExact();
});

test("the production guide's two keepers and their apps go down and up, and lose no count", LONG, async () => {
  const [site, journal] = [new Site(), new Journal()];
  const hosts = [await site.add('keeper-1'), await site.add('keeper-2')];
  const env = { TABLEMESH_PEERS: hosts.map(({ address }) => address).join() };
  const startKeeper = (host) =>
    serve(host, ['--name', host.name, '--listen', '0.0.0.0:4370', '--data-dir', join(host.home, 'data')], env);
  let processes = 0;
  const startWeb = async () => {
    const web = [];
    for (let at = 0; at < 2; at++)
      web.push(await openWeb(site, `web-${++processes}`, journal, { ...env, TABLEMESH_LISTEN: '0.0.0.0:4371' }));
    await journal.served(2);
    return web;
  };
  let keepers = hosts.map(startKeeper);
  let web = await startWeb();

  await stopAll(web, 'SIGKILL');
  web = await startWeb();

  for (const [at, host] of hosts.entries()) {
    await stopAll([keepers[at]]);
    await journal.served(2);
    keepers[at] = startKeeper(host);
    await soon(async () =>
      expect((await web[0].health()).consensus.voters).toEqual(expect.arrayContaining(['keeper-1', 'keeper-2'])),
    );
  }

  for (const signal of ['SIGTERM', 'SIGKILL']) {
    await stopAll([...keepers, ...web], signal);
    keepers = hosts.map(startKeeper);
    web = await startWeb();
  }
  journal.expectExact();
});

test("the Kubernetes example's pods roll, scale to one and to none, and come up again", LONG, async () => {
  const [site, journal] = [new Site(), new Journal()];
  // The headless Service.
  const dns = await site.add('dns');
  const flags = ['--no-daemon', '--conf-file=/dev/null', '--no-resolv', '--local=/test/'];
  const dnsmasq = dns.spawn(['dnsmasq', ...flags]);
  await soon(() => expect(dnsmasq.output).toContain('read /etc/hosts'));
  const pods = [];
  const publish = (...more) => {
    site.publish(...[...pods.map(({ host }) => host), ...more].map(({ ip }) => `${ip} tablemesh.test`));
    dnsmasq.signal('SIGHUP');
  };
  let made = 0;
  const add = async (count) => {
    const hosts = [];
    for (let at = 0; at < count; at++) hosts.push(await site.add(`web-${++made}`));
    publish(...hosts);
    for (const host of hosts) {
      const env = {
        ...CLUSTER,
        TABLEMESH_NAME: host.name,
        TABLEMESH_DISCOVERY: 'dns',
        TABLEMESH_DNS_NAME: 'tablemesh.test',
      };
      await host.useResolver(dns);
      pods.push(Object.assign(host.open({}, { journal: journal.file, handler: 'closes' }, env), { host }));
    }
    await Promise.all(pods.map((pod) => pod.run(({ node }, patient) => node.ready(patient), PATIENT)));
  };
  const remove = async (count) => {
    const going = pods.splice(0, count);
    await stopAll(going);
    for (const { host } of going) host.unplug();
    publish();
  };
  await add(3);
  await journal.served(3);
  for (let at = 0; at < 3; at++) {
    await add(1);
    await remove(1);
  }
  await journal.served(3);
  await remove(2);
  await journal.served(1);
  await add(2);
  await journal.served(3);
  journal.expectExact();

  // The rows live in the pods, so the count begins again.
  await remove(3);
  await add(3);
  await journal.served(3);
  journal.expectExclusive();
});
