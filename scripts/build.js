// Compiles src into dist as ES modules, and into dist/require as CommonJS. A program gets one set of types, whether it
// imports or requires: dist/require holds them, marked as CommonJS, and those for `import` forward to them.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, posix } from 'node:path';
import { buildPage } from './build-page.js';

const compiler = join(dirname(createRequire(import.meta.url).resolve('typescript/package.json')), 'bin/tsc');

function compile(project) {
  const { status } = spawnSync(process.execPath, [compiler, '--project', project], { stdio: 'inherit' });
  if (status !== 0) process.exit(1);
}

rmSync('dist', { recursive: true, force: true });
compile('tsconfig.json');
for (const file of readdirSync('dist', { recursive: true })) {
  if (!/\.d\.c?ts$/.test(file)) continue;
  mkdirSync(dirname(join('dist/require', file)), { recursive: true });
  // yjs has its types as ESM only. Biome refuses the attribute in the source.
  const types = readFileSync(join('dist', file), 'utf8');
  writeFileSync(join('dist/require', file), types.replace("'yjs';", "'yjs' with { 'resolution-mode': 'import' };"));
  rmSync(join('dist', file));
}
compile('tsconfig.require.json');
buildPage();
writeFileSync('dist/require/package.json', '{ "type": "commonjs", "sideEffects": false }\n');
for (const target of Object.values(JSON.parse(readFileSync('package.json', 'utf8')).exports)) {
  if (!target.require) continue;
  // An export whose dependency has a build of its own for `require` has a file that loads that one.
  const own = target.require.default.replace(/\.js$/, '-required.js');
  if (existsSync(own)) renameSync(own, target.require.default);
  const types = posix.relative(posix.dirname(target.import.types), target.require.default);
  writeFileSync(target.import.types, `export * from '${types.replace(/^(?!\.)/, './')}';\n`);
}
