// Compiles src into dist. `require` gets the same ES modules through dist/require, which holds a forwarding
// file for each export and a copy of the types marked as CommonJS, so a process never loads two copies of a class.
import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, posix } from 'node:path';

rmSync('dist', { recursive: true, force: true });
const compiler = join(dirname(createRequire(import.meta.url).resolve('typescript/package.json')), 'bin/tsc');
const { status } = spawnSync(process.execPath, [compiler], { stdio: 'inherit' });
if (status !== 0) process.exit(1);

for (const file of readdirSync('dist', { recursive: true })) {
  if (file.endsWith('.d.ts')) cpSync(join('dist', file), join('dist/require', file));
}
writeFileSync('dist/require/package.json', '{ "type": "commonjs" }\n');
for (const target of Object.values(JSON.parse(readFileSync('package.json', 'utf8')).exports)) {
  if (!target.require) continue;
  // An export whose dependency has a build of its own for `require` has a file that loads that one.
  const own = target.import.default.replace(/\.js$/, '-required.js');
  const path = posix.relative(posix.dirname(target.require.default), existsSync(own) ? own : target.import.default);
  mkdirSync(dirname(target.require.default), { recursive: true });
  writeFileSync(target.require.default, `module.exports = require('${path}');\n`);
}
