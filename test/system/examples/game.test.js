import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { startProcess } from '../../services/processes.js';
import { freePort } from '../../support/network.js';
import { eventually, SECRET } from '../../support/nodes.js';

function start(role, address) {
  const file = fileURLToPath(new URL(`../../../examples/game/${role}.js`, import.meta.url));
  return startProcess(process.execPath, [file], { BEACON: address, PORT: '0', TABLEMESH_SECRET: SECRET });
}

/** Resolves to the first group of `pattern`, once the server has printed it. */
function says(server, pattern) {
  return eventually(() => {
    expect(server.lines.join('\n'), server.errors).toMatch(pattern);
    return server.lines.join('\n').match(pattern)[1];
  });
}

async function login(gate, player) {
  const url = await says(gate, /takes players at (\S+)/);
  return (await fetch(`${url}/login?player=${player}`, { method: 'POST' })).json();
}

test('servers that start before what they need wait for it, and all carry on when the beacon is killed', async () => {
  const address = `127.0.0.1:${await freePort()}`;
  const [gate, data] = [start('gate-server', address), start('data-service', address)];
  for (const server of [gate, data]) await says(server, /looks for the beacon/);
  const beacon = start('beacon', address);
  const gateAddress = await says(gate, /with the address (\S+)/);
  await says(data, /has registered/);
  expect([...gate.lines, ...data.lines].join()).not.toContain('has all that it needs');

  const [manager] = [start('gate-manager', address), start('data-contact', address)];
  await says(data, /serves logins/);
  const first = await says(manager, /(\S+) has registered/);
  await eventually(async () => expect(await login(gate, 'ann')).toMatchObject({ gold: 100, manager: first }));

  await beacon.kill();
  expect(await login(gate, 'ann')).toMatchObject({ logins: 2, playersOnline: 1 });
  const second = await says(start('gate-manager', gateAddress), /(\S+) has registered/);
  await manager.kill();
  await eventually(async () => expect(await login(gate, 'bob')).toMatchObject({ manager: second, playersOnline: 2 }));
  expect([await gate.kill('SIGTERM'), await data.kill('SIGINT')]).toEqual([0, 0]);
}, 120_000);

test('servers that start after the beacon, providers first, serve a login', async () => {
  const address = `127.0.0.1:${await freePort()}`;
  await says(start('beacon', address), /listens at/);
  await Promise.all(['data-contact', 'gate-manager'].map((role) => says(start(role, address), /has registered/)));
  const [gate, data] = [start('gate-server', address), start('data-service', address)];
  await says(data, /serves logins/);
  await eventually(async () => expect(await login(gate, 'ann')).toMatchObject({ player: 'ann', logins: 1 }));
}, 120_000);

test('scenes share a leaderboard and zones, and a killed one takes only its own players with it', async () => {
  await promisify(execFile)('npx', ['tsc', '-p', 'examples/game']);
  const address = `127.0.0.1:${await freePort()}`;
  await says(start('beacon', address), /listens at/);
  const [first, second] = [start('dist/scene', address), start('dist/scene', address)];
  const send = async (scene, path, method) =>
    (await fetch(`${await says(scene, /takes players at (\S+)/)}${path}`, { method })).json();
  const inZone = async (scene) => (await send(scene, '/zone?zone=7')).map(({ id }) => id).sort();
  for (const player of ['ann', 'cy']) await send(first, `/enter?player=${player}&zone=7`, 'POST');
  for (const player of ['bob', 'cy']) await send(second, `/enter?player=${player}&zone=7`, 'POST');
  await send(second, '/enter?player=dee&zone=8', 'POST');
  await Promise.all([first, second].map((scene) => send(scene, '/score?player=ann&points=30', 'POST')));
  expect(await send(second, '/score?player=bob&points=50', 'POST')).toEqual({ id: 'bob', points: 50, rank: 1 });
  expect((await send(first, '/enter?player=eve&zone=x', 'POST')).error).toContain('online["eve"].pos.zone');
  await eventually(async () => expect(await inZone(second)).toEqual(['ann', 'bob', 'cy']));

  await first.kill();
  await says(second, /(ann) is gone/);
  const late = start('dist/scene', address);
  for (const scene of [second, late]) {
    expect(await inZone(scene)).toEqual(['bob', 'cy']);
    expect(await send(scene, '/top')).toEqual([
      { id: 'ann', points: 60 },
      { id: 'bob', points: 50 },
    ]);
  }
}, 120_000);
