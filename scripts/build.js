// Compiles src into dist. A program gets one copy of each class and each type, whether it imports or requires them:
// dist/require forwards to the ES modules, and holds the types, marked as CommonJS, to which those for `import` forward.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, posix } from 'node:path';

rmSync('dist', { recursive: true, force: true });
const compiler = join(dirname(createRequire(import.meta.url).resolve('typescript/package.json')), 'bin/tsc');
const { status } = spawnSync(process.execPath, [compiler], { stdio: 'inherit' });
if (status !== 0) process.exit(1);

for (const file of readdirSync('dist', { recursive: true })) {
  if (!file.endsWith('.d.ts')) continue;
  mkdirSync(dirname(join('dist/require', file)), { recursive: true });
  // yjs has its types as ESM only. Biome refuses the attribute in the source.
  const types = readFileSync(join('dist', file), 'utf8');
  writeFileSync(join('dist/require', file), types.replace("'yjs';", "'yjs' with { 'resolution-mode': 'import' };"));
  rmSync(join('dist', file));
}
writeFileSync('dist/require/package.json', '{ "type": "commonjs" }\n');
for (const target of Object.values(JSON.parse(readFileSync('package.json', 'utf8')).exports)) {
  if (!target.require) continue;
  // An export whose dependency has a build of its own for `require` has a file that loads that one.
  const own = target.import.default.replace(/\.js$/, '-required.js');
  const path = posix.relative(posix.dirname(target.require.default), existsSync(own) ? own : target.import.default);
  writeFileSync(target.require.default, `module.exports = require('${path}');\n`);
  const types = posix.relative(posix.dirname(target.import.types), target.require.default);
  writeFileSync(target.import.types, `export * from '${types.replace(/^(?!\.)/, './')}';\n`);
}
