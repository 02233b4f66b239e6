const assert = require('node:assert');

/**
 * Uses the stores and services of `entries` on the nodes that `createNode` makes, which may be of another copy.
 * `entries` has each entry point under its subpath, and the peers `yjs` and `prom-client`. It uses no test runner,
 * since it is also bundled.
 */
exports.useEveryEntry = async (createNode, entries) => {
  const { ANY, TablemeshError, inspectFile } = entries.main;
  const secret = `the secret of process ${process.pid} at ${Date.now()}`;
  const a = createNode({ name: 'a', secret, expectedNodes: 2, listen: '127.0.0.1:0' });
  await a.ready();
  const b = createNode({
    name: 'b',
    secret,
    expectedNodes: 2,
    discovery: { name: 'fixed', search: () => [a.address] },
  });
  try {
    await b.ready();
    // Under Jest, `assert` is of another realm.
    const same = (actual, expected) => assert.deepEqual(actual, expected);
    const hasCode = (code) => (error) => error instanceof TablemeshError && error.code === code;

    const row = { at: new Date(5), tags: new Set(['x']), bytes: Buffer.from('hi'), more: new Map([[1, [2n]]]) };
    a.table('rows').set('k', row);
    await a.flush();
    same(b.table('rows', { ordered: true }).get('k'), row);
    same([...b.table('rows').match({ at: new Date(5), tags: ANY })].length, 1);
    assert.throws(() => a.table('rows').set('k', () => {}), hasCode('INVALID_VALUE'));
    await assert.rejects(inspectFile('no such file'), (error) => !error.message.includes('Error:'));
    same(entries.discovery.dns({ name: 'localhost' }).name, 'dns');

    const session = { cookie: { originalMaxAge: 60_000, expires: new Date(Date.now() + 60_000) }, user: 'ann' };
    for (const subpath of ['express-session', 'fastify-session']) {
      const [onA, onB] = [a, b].map((node) => new entries[subpath].SessionStore({ node }));
      const call = (store, method, ...given) =>
        new Promise((resolve, reject) =>
          store[method](...given, (error, got) => (error ? reject(error) : resolve(got))),
        );
      await call(onA, 'set', subpath, { ...session });
      same((await call(onB, 'get', subpath)).user, 'ann');
      await call(onB, 'destroy', subpath);
      same(await call(onA, 'get', subpath), null);
    }
    const [koaA, koaB] = [a, b].map((node) => new entries['koa-session'].SessionStore({ node }));
    await koaA.set('koa', { user: 'ann' }, 60_000);
    same((await koaB.get('koa')).user, 'ann');

    const keyv = new entries.keyv.KeyvStore({ node: a });
    await keyv.set('k', 'v');
    same(await keyv.get('k'), 'v');
    const limits = new entries['express-rate-limit'].RateLimitStore({ node: a });
    limits.init({ windowMs: 60_000 });
    same((await limits.increment('client')).totalHits, 1);

    const atomic = new entries.atomic.Atomic(a);
    const Limit = entries['fastify-rate-limit'].rateLimitStore({ node: a, atomic });
    same(
      await new Promise((resolve) => new Limit({}).incr('client', (_, count) => resolve(count.current), 9000, 5)),
      1,
    );
    const throttled = new entries['nestjs-throttler'].ThrottlerStorage({ node: a });
    same((await throttled.increment('client', 9000, 0, 9000, 'default')).isBlocked, true);

    await entries.unstorage.createDriver({ node: a }).setItem('k', 'v');
    same(await entries.unstorage.createDriver({ node: b }).getItem('k'), 'v');
    const pages = new (entries.next.createCacheHandler({ node: () => a }))({});
    await pages.set('/', { kind: 'PAGES' }, {});
    same((await pages.get('/', { kind: 'PAGES' })).value, { kind: 'PAGES' });
    const namespace = { name: '/', server: { encoder: {} } };
    const adapters = [a, b].map((node) => entries['socket.io'].createAdapter({ node })(namespace));
    const servers = await adapters[1].serverCount();
    for (const adapter of adapters) adapter.close();
    same(servers, 2);

    const page = await new Promise((end) => {
      const response = { setHeader() {}, writeHead: () => ({ end }), end };
      entries.dashboard.dashboard({ node: a })({ method: 'GET', headers: {} }, response);
    });
    assert.match(page, /<script type="module">.{10000}/s);

    await new entries.beacon.Beacon(a).register({ resource: 'gate' });
    const beacon = new entries.beacon.Beacon(b);
    await beacon.register({ resource: 'player', requirements: ['gate'] });
    same((await beacon.waitForRequirements())[0].node, 'a');

    await new entries.services.Services(a).register('double', (number) => 2 * number);
    const services = new entries.services.Services(b);
    same(await services.call('double', 21), 42);
    await assert.rejects(services.call('absent', 1, { timeoutMs: 50 }), hasCode('SERVICE_NOT_FOUND'));

    const validate = (_key, value) => value.upload < 100 || 'too large';
    const [configA, configB] = [a, b].map((node) => new entries.config.Config(node, { validate }));
    await configA.set('limits', { upload: 10 });
    await a.flush();
    same(configB.get('limits.upload'), 10);
    await assert.rejects(configA.set('limits', { upload: 200 }), hasCode('REJECTED'));

    await new Promise((started) =>
      new entries.tasks.Tasks(a).singleton('job', ({ signal }) => {
        started();
        return new Promise((stop) => signal.addEventListener('abort', stop));
      }),
    );

    const [docsA, docsB] = [a, b].map((node) => new entries.documents.Documents(node, 'docs'));
    assert(docsA.open('d') instanceof entries.yjs.Doc);
    docsA
      .open('d')
      .getMap('m')
      .set('list', entries.yjs.Array.from([1]));
    await a.flush();
    same(docsB.open('d').getMap('m').toJSON(), { list: [1] });

    entries.prometheus.registerMetrics(a);
    assert.match(await entries['prom-client'].register.metrics(), /tablemesh_\w+\{table="rows"/);

    same(entries.nats.natsTransport({ servers: '127.0.0.1:1' }).name, 'nats');
    same(typeof entries.etcd.etcdCoordinator, 'function');
  } finally {
    await Promise.all([a.close(), b.close()]);
  }
};
