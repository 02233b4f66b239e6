import { randomBytes } from 'node:crypto';
import { Beacon } from 'tablemesh/beacon';
import { Services } from 'tablemesh/services';
import { describe, expect, test } from 'vitest';
import { eventually, linked, SECRET } from '../support/nodes.js';
import { channelContract } from './channel-contract.js';

const statuses = (node) => Object.fromEntries(node.members().map(({ name, status }) => [name, status]));

/**
 * What a cluster does on every transport. `openFabric` resolves, for each test, to a function that opens a node with
 * whatever it needs to find the nodes that it opened before.
 */
export function clusterContract(openFabric) {
  async function cluster(size, shared = {}) {
    const open = await openFabric();
    const join = async (options) => {
      const node = open({ secret: SECRET, ...shared, ...options });
      await node.ready();
      return node;
    };
    const nodes = [];
    for (let index = 0; index < size; index++) nodes.push(await join({ name: String.fromCharCode(97 + index) }));
    await linked(...nodes);
    return { nodes, join };
  }

  describe('tables', () => {
    test('flush resolves once every node holds the writes, and counts the copies', async () => {
      const { nodes } = await cluster(3);
      const tables = nodes.map((node) => node.table('users', { key: 'email', indexes: ['uuid'] }));
      const row = { email: 'ann@example.com', uuid: 7, at: new Date(5), tags: new Set([1n]) };
      tables[0].insert([row, { email: 'bob@example.com', uuid: 8 }]);
      expect(await nodes[0].flush()).toEqual({ copies: 3 });
      for (const table of tables) expect(table.match({ uuid: 7 })).toEqual([row]);

      tables[1].delete('ann@example.com');
      await nodes[1].flush();
      for (const table of tables) expect([...table.keys()]).toEqual(['bob@example.com']);
    });

    test('catchUp resolves once this node holds what its peers held', async () => {
      const { nodes } = await cluster(3);
      for (let round = 0; round < 20; round++) {
        nodes[0].table('rows').set('a', round);
        nodes[1].table('rows').set('b', round);
        await nodes[2].catchUp();
        expect(Object.fromEntries(nodes[2].table('rows'))).toEqual({ a: round, b: round });
      }
    });

    test('a joiner is ready with every row, and gives its own to the others', async () => {
      const { nodes, join } = await cluster(2);
      for (let key = 0; key < 20_000; key++) nodes[key % 2].table('rows').set(key, `${key}`.padEnd(100));
      const late = await join({ name: 'late' });
      expect(late.tables()).toEqual([{ name: 'rows', type: 'table', size: 20_000 }]);
      expect(late.table('rows').get(19_999)).toBe('19999'.padEnd(100));

      late.table('rows').set('own', 1);
      await late.flush();
      for (const node of nodes) expect(node.table('rows').size).toBe(20_001);
    });

    test('a value of many megabytes arrives whole, by broadcast and by sync', async () => {
      const { nodes, join } = await cluster(3);
      const values = [randomBytes(3_000_000), randomBytes(9_000_000)];
      for (const [key, value] of values.entries()) nodes[0].table('files').set(key, value);
      await nodes[0].flush({ timeoutMs: 50_000 });
      for (const node of [nodes[1], nodes[2], await join({ name: 'late' })]) {
        expect(values.map((value, key) => value.equals(node.table('files').get(key)))).toEqual([true, true]);
      }
    });

    test('counters add up, and drop removes a table everywhere', async () => {
      const { nodes } = await cluster(3);
      for (const node of nodes) node.counters('hits').add('/', 2);
      await Promise.all(nodes.map((node) => node.flush()));
      expect(nodes.map((node) => node.counters('hits').get('/'))).toEqual([6, 6, 6]);

      await nodes[2].drop('hits');
      expect(nodes.flatMap((node) => node.tables())).toEqual([]);
    });

    test('close hands over the last writes', async () => {
      const { nodes } = await cluster(2);
      for (let key = 0; key < 5000; key++) nodes[0].table('rows').set(key, 'x'.repeat(500));
      await nodes[0].close();
      expect(nodes[1].table('rows').size).toBe(5000);
    });
  });

  describe('membership', () => {
    test('a node that comes and says goodbye is announced once each way, and is no problem', async () => {
      const { nodes, join } = await cluster(2, { downAfterMs: 600_000 });
      const events = [];
      nodes[1].on('nodeup', (member) => events.push(member)).on('nodedown', (member) => events.push(member));
      const late = await join({ name: 'late' });
      await linked(...nodes, late);
      expect(statuses(late)).toEqual({ a: 'online', b: 'online', late: 'online' });

      await late.close();
      const member = { name: 'late', address: late.address };
      await eventually(() =>
        expect(events).toEqual([
          { ...member, status: 'online' },
          { ...member, status: 'offline' },
        ]),
      );
      expect(statuses(nodes[1])).toEqual({ a: 'online', b: 'online', late: 'offline' });
      expect(nodes[1].health()).toEqual({ status: 'ok', problems: [] });
    });

    test('a second live node under a name is refused, and a restarted one takes it back', async () => {
      const { nodes, join } = await cluster(2);
      await expect(join({ name: 'b' })).rejects.toMatchObject({ code: 'NAME_TAKEN' });
      await linked(...nodes);

      await nodes[1].close();
      const again = await join({ name: 'b' });
      await linked(nodes[0], again);
      expect(nodes[0].members().slice(1)).toEqual([{ name: 'b', address: again.address, status: 'online' }]);
    });

    test('a wrong secret is refused, and learns nothing', async () => {
      const { nodes, join } = await cluster(1);
      await expect(join({ secret: 'the secret of someone else', joinTimeoutMs: 2000 })).rejects.toMatchObject({
        code: 'AUTH_FAILED',
        message: expect.stringContaining("does not accept this node's secret"),
      });
      expect(statuses(nodes[0])).toEqual({ a: 'online' });
    });

    test('rotating the secret through rolling restarts loses no row', async () => {
      const next = 'the next secret of the cluster';
      const { nodes, join } = await cluster(3);
      let written = 0;
      for (const secret of [[next, SECRET], next]) {
        for (const [index, old] of nodes.entries()) {
          old.table('rows').set(written++, true);
          await old.close();
          nodes[index] = await join({ name: old.name, secret });
          await linked(...nodes);
          nodes[index].table('rows').set(written++, true);
          await nodes[index].flush();
          expect(nodes.map((node) => node.table('rows').size)).toEqual([written, written, written]);
        }
      }
      await expect(join({ joinTimeoutMs: 2000 })).rejects.toMatchObject({ code: 'AUTH_FAILED' });
    });
  });

  describe('services', () => {
    test('a service is called in turn on the nodes that offer it, until they go', async () => {
      const { nodes } = await cluster(3);
      const [caller, ...offers] = nodes.map((node) => new Services(node));
      for (const [index, services] of offers.entries()) await services.register('who', () => nodes[index + 1].name);
      const call = () => caller.call('who', undefined, { strategy: 'round-robin' });
      expect([await call(), await call()].sort()).toEqual(['b', 'c']);

      await Promise.all([nodes[1].close(), nodes[2].close()]);
      await eventually(() => expect(caller.discover()).toEqual([]));
      await expect(call()).rejects.toMatchObject({ code: 'SERVICE_NOT_FOUND' });
    });

    test('a reply that cannot be sent is a failure of the handler, and not of the request', async () => {
      const [caller, provider] = (await cluster(2)).nodes.map((node) => new Services(node));
      await provider.register('odd', () => Symbol());
      await expect(caller.call('odd')).rejects.toMatchObject({
        code: 'HANDLER_FAILED',
        cause: { code: 'INVALID_VALUE' },
      });
    });

    test('the beacon offers the online providers of a requirement', async () => {
      const { nodes } = await cluster(2);
      const [gate, manager] = nodes.map((node) => new Beacon(node));
      await gate.register({ resource: 'gate_server', requirements: ['gate_manager'] });
      await manager.register({ resource: 'gate_manager', meta: { zone: 1 } });
      expect(gate.getRequirements()).toMatchObject([{ name: 'gate_manager', node: 'b', meta: { zone: 1 } }]);

      await nodes[1].close();
      await eventually(() => expect(gate.getRequirements()).toEqual([]));
    });
  });

  channelContract(cluster);
}
