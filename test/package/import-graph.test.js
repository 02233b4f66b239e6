import { readdirSync, readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { join, posix } from 'node:path';
import { expect, test } from 'vitest';
import { manifest, ROOT } from './manifest.js';

/** A room imports only from itself and from the layers after its own. */
const LAYERS = [
  ['cli', 'adapters', 'services', 'index.ts'],
  ['node'],
  ['table', 'cluster', 'discovery', 'disk'],
  ['replica'],
  ['codec'],
  ['base'],
];
/** The imports within one layer. They run one way too. */
const SIDEWAYS = ['cli → adapters', 'adapters → services', 'discovery → cluster'];

const IMPORT = /^(?:import|export) (type )?(?:[^;'=]*? from )?'([^']+)';|(?<!typeof )\bimport\('([^']+)'\)/gm;
const roomOf = (file) => file.split('/')[0];
const layerOf = (file) => LAYERS.findIndex((rooms) => rooms.includes(roomOf(file)));

const files = readdirSync(join(ROOT, 'src'), { recursive: true })
  .map((file) => file.replaceAll('\\', '/'))
  .filter((file) => file.endsWith('.ts'));
const imports = files.flatMap((from) =>
  Array.from(readFileSync(join(ROOT, 'src', from), 'utf8').matchAll(IMPORT), ([, type, fixed, lazy]) => {
    const name = fixed ?? lazy;
    const to = name.startsWith('.') ? posix.join(posix.dirname(from), name).replace(/\.js$/, '.ts') : undefined;
    return { from, name, to, typeOnly: type !== undefined };
  }),
);
const inner = imports.filter(({ to }) => to !== undefined);
const describe = ({ from, name }) => `${from} imports ${name}`;

test('every file is in a known room, and is imported or is an entry point', () => {
  const targets = JSON.stringify([manifest.exports, manifest.bin]);
  const isEntry = (file) => targets.includes(`dist/${file.replace(/(-required)?\.ts$/, '.js')}`);
  expect(files.filter((file) => layerOf(file) < 0)).toEqual([]);
  expect(files.filter((file) => !isEntry(file) && !inner.some(({ to }) => to === file))).toEqual([]);
});

test('imports between rooms run one way', () => {
  const allowed = ({ from, to }) =>
    roomOf(from) === roomOf(to) || layerOf(from) < layerOf(to) || SIDEWAYS.includes(`${roomOf(from)} → ${roomOf(to)}`);
  expect(inner.filter((edge) => !allowed(edge)).map(describe)).toEqual([]);
});

test('no file loads itself, through any others', () => {
  const loads = (from) => inner.filter((edge) => edge.from === from && !edge.typeOnly).map(({ to }) => to);
  const inCycle = files.filter((file) => {
    const reached = new Set(loads(file));
    for (const next of reached) for (const further of loads(next)) reached.add(further);
    return reached.has(file);
  });
  expect(inCycle).toEqual([]);
});

test('the replica and the codec import nothing that does I/O', () => {
  const outside = imports.filter(({ from, to }) => !to && ['replica', 'codec'].includes(roomOf(from)));
  expect(outside.filter(({ name }) => !['node:util', 'lru-cache'].includes(name)).map(describe)).toEqual([]);
});

test('the packages that the source imports are exactly its dependencies', () => {
  const loaded = imports.filter(({ name, to, typeOnly }) => !to && !typeOnly && !isBuiltin(name));
  expect(new Set(loaded.map(({ name }) => name))).toEqual(new Set(Object.keys(manifest.dependencies)));
});
