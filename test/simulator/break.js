// node test/simulator/break.js [SEEDS] [RULE]: breaks each rule in turn, in a copy of the build, and looks for a seed
// that notices.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { BROKEN_RULES as ATOMIC_RULES } from './atomic/broken-rules.js';
import { BROKEN_RULES } from './broken-rules.js';
import { edit } from './edit.js';

const [seeds = '20000', only = ''] = process.argv.slice(2);
const project = fileURLToPath(new URL('../..', import.meta.url));
const copy = mkdtempSync(join(tmpdir(), 'tablemesh-broken-'));
for (const part of ['package.json', 'dist', 'test/simulator']) {
  cpSync(join(project, part), join(copy, part), { recursive: true });
}
symlinkSync(join(project, 'node_modules'), join(copy, 'node_modules'));

for (const [rule, edits] of Object.entries({ ...BROKEN_RULES, ...ATOMIC_RULES }).filter(([name]) =>
  new RegExp(only).test(name),
)) {
  const originals = new Map();
  for (let at = 0; at < edits.length; at += 3) {
    const path = join(copy, 'dist', `${edits[at]}.js`);
    const text = readFileSync(path, 'utf8');
    if (!originals.has(path)) originals.set(path, text);
    writeFileSync(path, edit(text, edits[at + 1], edits[at + 2]));
  }
  const main = join(copy, 'test/simulator/main.js');
  const { stdout } = spawnSync(
    process.execPath,
    [main, '--seeds', seeds, ...(rule in ATOMIC_RULES ? ['--atomic'] : [])],
    { encoding: 'utf8' },
  );
  const failure = /^Seed .{0,110}/.exec(stdout.replace('. Replay', '\n'))?.[0];
  console.log(`${failure ? 'caught' : 'MISSED'}  ${rule}\n        ${failure ?? stdout.trim()}`);
  if (!failure) process.exitCode = 1;
  for (const [path, text] of originals) writeFileSync(path, text);
}
rmSync(copy, { recursive: true });
