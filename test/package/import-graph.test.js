import { readdirSync, readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { join, posix } from 'node:path';
import { expect, test } from 'vitest';
import { TABLE_TYPES } from '../../dist/codec/entry.js';
import { manifest, ROOT } from './manifest.js';

/** A room imports only from itself and from the layers after its own. */
const LAYERS = [
  ['cli', 'index.ts'],
  ['dashboard', 'integrations', 'engines'],
  ['coordination'],
  ['services'],
  ['client'],
  ['node'],
  ['gateway'],
  ['admin'],
  ['discovery', 'consensus'],
  ['cluster', 'disk'],
  ['tables'],
  ['sync'],
  ['replica'],
  ['storage'],
  ['codec'],
  ['base'],
];

const IMPORT =
  /^(?:import|export) (type )?(?:[^;'=]*? from )?'([^']+)';|(?<!typeof |`)\b(?:import|require)\('([^']+)'\)/gm;
const roomOf = (file) => file.split('/')[0];
const layerOf = (file) => LAYERS.findIndex((rooms) => rooms.includes(roomOf(file)));

const files = readdirSync(join(ROOT, 'src'), { recursive: true })
  .map((file) => file.replaceAll('\\', '/'))
  // The page is compiled apart, for browsers.
  .filter((file) => /(?<!\.d)\.c?ts$/.test(file) && !file.startsWith('dashboard/page/'));
const imports = files.flatMap((from) =>
  Array.from(readFileSync(join(ROOT, 'src', from), 'utf8').matchAll(IMPORT), ([, type, fixed, lazy]) => {
    const name = fixed ?? lazy;
    const to = name.startsWith('.') ? posix.join(posix.dirname(from), name).replace(/js$/, 'ts') : undefined;
    return { from, name, to, typeOnly: type !== undefined };
  }),
);
const inner = imports.filter(({ to }) => to !== undefined);
const packageOf = ({ name }) => /^(@[^/]+\/)?[^/]+/.exec(name)[0];
const describe = ({ from, name }) => `${from} imports ${name}`;

test('every file is in a known room, and is imported or is an entry point', () => {
  const targets = JSON.stringify([manifest.exports, manifest.bin]);
  const isEntry = (file) => targets.includes(`dist/${file.replace(/(-required)?\.ts$/, '.js')}`);
  expect(files.filter((file) => layerOf(file) < 0)).toEqual([]);
  expect(files.filter((file) => !isEntry(file) && !inner.some(({ to }) => to === file))).toEqual([]);
});

test('imports between rooms run one way', () => {
  const allowed = ({ from, to }) => roomOf(from) === roomOf(to) || layerOf(from) < layerOf(to);
  expect(inner.filter((edge) => !allowed(edge)).map(describe)).toEqual([]);
});

test('no file imports itself, through any others, even for a type', () => {
  const loads = (from) => inner.filter((edge) => edge.from === from).map(({ to }) => to);
  const inCycle = files.filter((file) => {
    const reached = new Set(loads(file));
    for (const next of reached) for (const further of loads(next)) reached.add(further);
    return reached.has(file);
  });
  expect(inCycle).toEqual([]);
});

test('only the folder of a type of table asks whether a table is of that type, or of its class of store', () => {
  const types = readdirSync(join(ROOT, 'src/tables')).filter((name) => !name.endsWith('.ts'));
  expect(types.toSorted()).toEqual(TABLE_TYPES.toSorted());
  const type = `'(${types.join('|')})'`;
  const asks = new RegExp(`type\\b[^=!\\n]{0,8}[!=]== ${type}|case ${type}:|instanceof \\w*Store\\b`, 'i');
  const others = readdirSync(join(ROOT, 'src'), { recursive: true })
    .map((file) => file.replaceAll('\\', '/'))
    .filter((file) => /\.c?tsx?$/.test(file) && !types.some((one) => file.startsWith(`tables/${one}/`)));
  expect(["head.type === 'cache'", 'store instanceof CacheStore'].every((line) => asks.test(line))).toBe(true);
  expect(others.filter((file) => asks.test(readFileSync(join(ROOT, 'src', file), 'utf8')))).toEqual([]);
});

test('sync, the replica, storage and the codec import nothing that does I/O', () => {
  const outside = imports.filter(
    ({ from, to }) => !to && ['sync', 'replica', 'storage', 'codec'].includes(roomOf(from)),
  );
  expect(outside.filter(({ name }) => !['node:util', 'node:buffer'].includes(name)).map(describe)).toEqual([]);
});

test('services, coordination, integrations and engines know a node only by its public class and its host', () => {
  const above = inner.filter(({ from, to }) => layerOf(from) < layerOf('client/') && roomOf(to) === 'node');
  const doors = ['node/node.ts', 'node/host.ts'];
  const others = above.filter(({ from, to }) => layerOf(from) > 0 && !doors.includes(to));
  expect(others.map(describe)).toEqual([]);
});

test('the source imports exactly its dependencies, and loads optional ones only when it is asked to', () => {
  const loaded = imports.filter(({ name, to, typeOnly }) => !to && !typeOnly && !isBuiltin(name));
  const isLazy = (file) =>
    file.endsWith('.cts') ||
    (inner.some(({ to }) => to === file) && inner.every(({ from, to }) => to !== file || from.endsWith('.cts')));
  const names = (lazy) => new Set(loaded.filter(({ from }) => isLazy(from) === lazy).map(packageOf));
  expect(names(false)).toEqual(new Set(Object.keys(manifest.dependencies)));
  expect(Object.keys(manifest.peerDependencies)).toEqual(expect.arrayContaining([...names(true)]));
});
