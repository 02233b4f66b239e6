import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { createNode } from 'tablemesh';
import { auto, consul, dns, gossip, kubernetes, local, mdns } from 'tablemesh/discovery';
import { describe, expect, test, vi } from 'vitest';
import { setUp } from '../../dist/node/options.js';
import { expectRefusal, MAIN } from '../cli/command.js';
import { linked, openNode, recordingLogger, SECRET } from '../support/nodes.js';
import { isolateEnvironment } from './environment.js';

isolateEnvironment();

const invalid = (words) => expect.objectContaining({ code: 'INVALID_OPTION', message: expect.stringContaining(words) });
const stubAll = (variables) => {
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
};
const POD = { KUBERNETES_SERVICE_HOST: '127.0.0.1' };
const CONSUL = { CONSUL_HTTP_ADDR: '127.0.0.1:9' };
const PRODUCTION = { NODE_ENV: 'production' };

// `setUp` only reads the options: it opens no socket.
describe('auto', () => {
  describe.each([
    ['by name', () => 'auto'],
    ['as a function', auto],
  ])('%s', (_, make) => {
    test.each([
      ['kubernetes', { ...POD, ...CONSUL, ...PRODUCTION }, SECRET, /^(\[::\]|0\.0\.0\.0):4370$/],
      ['consul', { ...CONSUL, ...PRODUCTION }, SECRET, /^(\[::\]|0\.0\.0\.0):0$/],
      ['gossip', PRODUCTION, SECRET, /^0\.0\.0\.0:0$/],
      ['mdns', {}, SECRET, /^0\.0\.0\.0:0$/],
      ['local', PRODUCTION, undefined, /^127\.0\.0\.1:0$/],
    ])('chooses %s, and where to listen', (name, variables, secret, listen) => {
      stubAll(variables);
      const setup = setUp({ cluster: 'shop', discovery: make(), secret });
      expect(setup.discovery.map(({ strategy }) => strategy.name)).toEqual([name]);
      expect(setup.listen).toMatch(listen);
    });
  });

  test('logs what it chose and why', async () => {
    const logger = recordingLogger();
    const node = openNode({ cluster: 'shop', discovery: 'auto', logger });
    await node.ready();
    expect(logger.lines).toContainEqual(
      expect.objectContaining({ level: 'info', strategy: 'local', reason: 'there is no secret', listen: node.address }),
    );
  });

  test('in a pod with no secret throws, and does not leave each pod alone', () => {
    stubAll(POD);
    expect(() => setUp({ discovery: 'auto' })).toThrow(
      invalid('because KUBERNETES_SERVICE_HOST is set, needs a secret'),
    );
  });

  test('passes each strategy its options', () => {
    stubAll(POD);
    expect(setUp({ discovery: auto({ kubernetes: { port: 5000 } }), secret: SECRET }).listen).toMatch(/:5000$/);
  });

  test("can be wrapped in a user's strategy", async () => {
    const { search, leave } = auto();
    const nodes = [1, 2].map(() => openNode({ discovery: { name: 'wrapped', search, leave } }));
    await linked(...nodes);
  });
});

describe('addresses', () => {
  test("a pod advertises POD_IP, unless the node's options say otherwise", () => {
    stubAll({ POD_IP: 'fd00::7' });
    const advertised = (options) => setUp({ discovery: 'kubernetes', secret: SECRET, ...options }).advertise;
    expect(advertised({})).toBe('[fd00::7]:4370');
    expect(advertised({ listen: '0.0.0.0:5000' })).toBe('[fd00::7]:5000');
    expect(advertised({ listen: '0.0.0.0:0' })).toBeUndefined();
    expect(advertised({ advertise: 'web:80' })).toBe('web:80');
  });

  test('a list listens where all of its strategies can be reached', () => {
    const listen = (discovery) => setUp({ discovery, secret: SECRET }).listen;
    expect(listen(['local', 'gossip'])).toBe('0.0.0.0:0');
    expect(listen(['gossip', dns({ name: 'web', port: 5000 }), 'local'])).toMatch(/:5000$/);
  });

  test('advertise cannot lead to a port that is picked at random', () => {
    expect(() => setUp({ discovery: 'gossip', secret: SECRET, advertise: 'web:80' })).toThrow(invalid('needs listen'));
  });
});

describe('TABLEMESH_DISCOVERY', () => {
  test('makes a cluster of plain nodes', async () => {
    stubAll({ TABLEMESH_DISCOVERY: 'local', TABLEMESH_CLUSTER: 'shop' });
    await linked(openNode(), openNode());
  });

  test('takes a list, and yields to the option', () => {
    stubAll({ TABLEMESH_DISCOVERY: 'dns, local', TABLEMESH_DNS_NAME: 'web' });
    const names = (options) => setUp({ secret: SECRET, ...options }).discovery.map(({ strategy }) => strategy.name);
    expect(names({})).toEqual(['dns', 'local']);
    expect(names({ discovery: 'local' })).toEqual(['local']);
  });

  test('is named when it is wrong', () => {
    stubAll({ TABLEMESH_DISCOVERY: 'zookeeper' });
    expect(() => createNode()).toThrow(invalid('TABLEMESH_DISCOVERY'));
  });
});

test.each([
  ['zookeeper'],
  ['toString'],
  [[]],
  [[['local']]],
  [null],
  [local],
  [{ name: 'mine' }],
  [{ search() {} }],
  [{ name: 'mine', search() {}, intervalMs: 0 }],
  [{ name: 'mine', search() {}, listen: 'anywhere' }],
])('the option %o is refused', (discovery) => {
  expect(() => setUp({ discovery })).toThrow(invalid('discovery must be'));
});

test.each(['mdns', 'gossip', 'dns', 'kubernetes', 'consul'])('%s asks for a secret', (discovery) => {
  stubAll({ TABLEMESH_DNS_NAME: 'web' });
  expect(() => setUp({ discovery })).toThrow(invalid(`${discovery} discovery needs a secret`));
});

describe('two unrelated apps cannot meet by default', () => {
  test.each([
    ['local', () => 'local'],
    ['auto', () => 'auto'],
    ['local()', local],
    ['auto()', auto],
    ['a list', () => [{ name: 'own', search: () => [] }, 'local']],
    ['dns', () => dns({ name: 'localhost' })],
    ['consul', () => 'consul'],
    ['kubernetes', () => 'kubernetes'],
  ])('%s needs a cluster or a secret, by option or variable', (_, make) => {
    const given = (options) => setUp({ discovery: make(), listen: '127.0.0.1:0', ...options });
    expect(given).toThrow(invalid("cluster: 'default'"));
    expect([given({ cluster: 'default' }).cluster, given({ secret: SECRET }).cluster]).toEqual(['default', 'default']);
    stubAll({ TABLEMESH_SECRET: SECRET });
    expect(given().cluster).toBe('default');
    stubAll({ TABLEMESH_SECRET: '', TABLEMESH_CLUSTER: 'shop' });
    expect(given().cluster).toBe('shop');
  });

  test.each(['status', 'serve'])('nor can the command %s', async (command) => {
    const args = [MAIN, command, '--discovery', 'local'];
    const { code, stdout, stderr } = await promisify(execFile)(process.execPath, args, { timeout: 20_000 }).catch(
      (error) => error,
    );
    expectRefusal({ code, stdout, stderr }, 2, /local discovery needs the name of a cluster.*--cluster/);
  });
});

test('a strategy that signs asks for a secret on loopback too', () => {
  expect(() => setUp({ discovery: 'gossip', listen: '127.0.0.1:0' })).toThrow(invalid('needs a secret'));
});

test('discovery has no meaning beside a transport', () => {
  expect(() => setUp({ discovery: 'local', secret: SECRET, transport: { open() {} } })).toThrow(invalid('transport'));
});

test('dns asks for a name at once', () => {
  expect(() => setUp({ discovery: 'dns', secret: SECRET })).toThrow(invalid('TABLEMESH_DNS_NAME'));
  expect(() => dns()).toThrow(invalid('TABLEMESH_DNS_NAME'));
});

test.each([
  ['folder', () => local({ folder: '' })],
  ['intervalMs', () => local({ intervalMs: 60_000 })],
  ['service', () => mdns({ service: '_web._tcp' })],
  ['group', () => gossip({ group: '10.0.0.1' })],
  ['hops', () => gossip({ hops: 256 })],
  ['name', () => dns({ name: 'web:4370' })],
  ['servers', () => dns({ name: 'web', servers: ['ns.internal:53'] })],
  ['servers', () => dns({ name: 'web', servers: ['127.0.0.1:0'] })],
  ['url', () => kubernetes({ url: 'http://api.internal' })],
  ['namespace', () => kubernetes({ namespace: '../other' })],
  ['url', () => consul({ url: 'ftp://127.0.0.1' })],
  ['ttlMs', () => consul({ ttlMs: 5 })],
  ['"tag"', () => consul({ tag: 'web' })],
  ['"dns"', () => auto({ dns: {} })],
  ['port', () => auto({ gossip: { port: 0 } })],
])("a strategy's bad option %s is named", (name, make) => {
  expect(make).toThrow(invalid(name));
});

test('a node loads no strategy but those that it names', async () => {
  const script = `
    import { Session } from 'node:inspector';
    import { createNode } from 'tablemesh';
    const node = createNode({ cluster: 'shop', discovery: process.argv[1] });
    await node.ready();
    const session = new Session();
    session.connect();
    session.on('Debugger.scriptParsed', ({ params }) => console.log(params.url));
    session.post('Debugger.enable');
    session.disconnect();
    await node.close();`;
  const loaded = async (...args) => {
    const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', script, ...args]);
    return stdout.match(/discovery\/(local|mdns|gossip|dns|kubernetes|consul)\.js|multicast-dns/g) ?? [];
  };
  expect(await Promise.all([loaded(), loaded('auto')])).toEqual([[], ['discovery/local.js']]);
});
