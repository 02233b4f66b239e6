// Writes until it is killed, and prints the number of each step that flush({ disk: true }) acknowledged.
import { writeSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { createNode } from 'tablemesh';
import { DEFAULT_SETTINGS } from '../../dist/base/settings.js';
import { realFileSystem } from '../../dist/disk/file-system.js';
import { applyStep } from './kill-steps.js';

const { dataDir, firstStep, moment, chance } = JSON.parse(process.argv[2]);
const die = () => process.kill(process.pid, 'SIGKILL');
let acknowledged = false;
let compacting = false;
let callsLeft = Math.floor(chance * 30);

// A kill from outside seldom lands inside a write, or between two given calls. So the writer can kill itself there.
function beforeCall(path) {
  compacting ||= acknowledged && path.endsWith('.tmp');
  if (moment === 'compaction' && compacting && callsLeft-- === 0) die();
}

const { open, rename, remove } = realFileSystem;
Object.assign(realFileSystem, {
  rename: (path, ...rest) => beforeCall(path) ?? rename(path, ...rest),
  remove: (path) => beforeCall(path) ?? remove(path),
  open(path, mode) {
    const file = open(path, mode);
    const write = file.write.bind(file);
    file.write = (position, bytes) => {
      beforeCall(path);
      const tears = moment === 'write' && acknowledged && /log-\d+(\.tmp)?$/.test(path) && callsLeft-- === 0;
      write(position, tears ? bytes.subarray(0, Math.ceil(chance * (bytes.length - 1))) : bytes);
      if (tears) die();
    };
    return file;
  },
});

DEFAULT_SETTINGS.compactAfterBytes = 64 * 1024;
const node = createNode({ dataDir, logger: { debug() {}, info() {}, warn() {}, error: console.error } });
const table = node.table('t');
for (let step = firstStep; ; step++) {
  applyStep(table, step);
  if (step % 50 === 0) await setImmediate();
  if (step % 170 !== 0) continue;
  await node.flush({ disk: true, timeoutMs: 60_000 });
  writeSync(1, `${step}\n`);
  acknowledged = true;
}
