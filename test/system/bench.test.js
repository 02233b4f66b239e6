import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { PEERS } from '../../bench/harness/peers.js';
import { keyAt, rowAt } from '../../bench/members/rows.js';
import { Scope } from '../../dist/cli/bench/scope.js';
import { expectSuite, SLOW, startBench } from '../bench/bench-process.js';
import { ROOT } from '../package/manifest.js';
import { run } from '../package/run.js';
import { eventually } from '../support/nodes.js';

test.each(
  Object.entries({
    local: { ets: 'set get firstGet', redis: 'get', 'redis-cached': 'get' },
    replication: { valkey: 'writes singles', redis: 'writes singles', mnesia: 'writes singles' },
    acked: { valkey: 'acked', redis: 'acked', 'redis-unix': 'acked', mnesia: 'acked' },
    keyv: { 'keyv-redis': 'read write' },
    client: { 'redis-tls': 'get set getRate setRate connect' },
    'give-back': { redis: 'empty full after kept' },
    bulk: {
      valkey: 'join memory dump restore',
      redis: 'join memory dump restore',
      mnesia: 'join memory',
      ets: 'memory dump restore',
    },
    sessions: { 'connect-redis': 'read write readCpu writeCpu' },
    atomic: { redis: 'rate single' },
    durable: { etcd: 'rate single' },
    values: { redis: 'throughput acked' },
    nodes: { 'tablemesh-nats': 'writes acked idleCpu idleBytes serverCpu' },
  }),
)('%s yields the measures of the peers that are servers at a tiny size', SLOW, expectSuite);

test('lmdb yields its measures once its manifest is installed', SLOW, async () => {
  await run(ROOT, 'npm', 'ci', '--prefix', 'bench/native', '--prefer-offline', '--no-audit', '--no-fund');
  await expectSuite('local', { lmdb: 'set get firstGet' });
});

test('Erlang works on the same rows as Node, and its check can fail', async () => {
  const scope = new Scope();
  onTestFinished(() => scope.close());
  const member = await (await PEERS.ets.prepare(scope))(scope);
  for (const index of [0, 1, 9_999_999]) {
    expect(await member.call('sample', { index })).toEqual({ key: keyAt(index), row: rowAt(index) });
  }
  await member.call('load', { count: 10 });
  await expect(member.call('check', { count: 11 })).rejects.toThrow('badmatch');
  await expect(member.call('check', { from: 5, count: 10 })).rejects.toThrow('badarg');
});

const lines = (command, ...args) => execFileSync(command, args, { encoding: 'utf8' }).trim().split('\n');

test.each([
  ['SIGINT', 130, 'replication --peers redis,mnesia,yjs', ['redis-server', 'epmd', 'beam.smp']],
  ['SIGTERM', 143, 'nodes', ['nats-server']],
])(
  'servers listen on loopback only, and %s ends them all, the frozen too',
  SLOW,
  async (signal, code, suite, servers) => {
    const bench = startBench(`--tiny --runs 1000 --suite ${suite}`);
    await eventually(() => expect(bench.stderr).toContain('run 2 of'), SLOW.timeout);
    const children = lines('ps', '-o', 'pid=,stat=', '--ppid', `${bench.child.pid}`).map((line) =>
      line.trim().split(/ +/),
    );
    const listeners = lines('ss', '-Hltnp').filter((line) => children.some(([pid]) => line.includes(`pid=${pid},`)));
    for (const server of servers) expect(listeners.join()).toContain(`"${server}"`);
    for (const line of listeners) expect(line.split(/ +/)[3]).toMatch(/^(127\.0\.0\.1|\[::1\]):\d+$/);
    expect(children.some(([, state]) => state.startsWith('T'))).toBe(true);

    bench.child.kill(signal);
    expect((await bench.ended).code).toBe(code);
    expect(children.filter(([pid]) => existsSync(`/proc/${pid}`))).toEqual([]);
    expect(bench.leftovers()).toEqual([]);
  },
);
