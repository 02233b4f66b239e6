// Usage: node test/disk/kills.js [KILLS] [SEED]
// Kills a writer again and again on one folder: inside a write, inside a compaction, and at any time. After each kill
// the folder must hold exactly the writes up to some step, and that step must not be before the last acknowledged one.
import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { cpSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { isDeepStrictEqual } from 'node:util';
import { createNode } from 'tablemesh';
import { applyStep, writeAt } from './kill-steps.js';

const MOMENTS = ['write', 'compaction', 'any'];
const [kills = 200, seed = 1] = process.argv.slice(2).map(Number);
if (!Number.isInteger(kills) || kills < 1 || Number.isNaN(seed)) throw new Error('Usage: kills.js [KILLS] [SEED]');
const folder = mkdtempSync(join(tmpdir(), 'tablemesh-kills-'));
const dataDir = join(folder, 'data');

/** Returns the last step that the writer acknowledged before it died. */
async function runWriter(plan) {
  const script = fileURLToPath(new URL('kill-writer.js', import.meta.url));
  const child = spawn(process.execPath, [script, JSON.stringify(plan)], { stdio: ['ignore', 'pipe', 'inherit'] });
  const lines = createInterface(child.stdout);
  let acknowledged = 0;
  lines.on('line', (line) => {
    acknowledged = Number(line);
  });
  if (plan.moment === 'any') lines.once('line', () => setTimeout(() => child.kill('SIGKILL'), plan.chance * 100));
  const [status, signal] = await once(child, 'close');
  if (signal !== 'SIGKILL') throw new Error(`The writer ended by itself, with ${signal ?? status}. See ${dataDir}.`);
  return acknowledged;
}

/** Opens a copy, so that the next writer meets the folder as the kill left it. */
async function survivors() {
  const copy = join(folder, 'copy');
  let torn = false;
  const warn = (_, message) => {
    torn ||= message.includes('torn');
  };
  cpSync(dataDir, copy, { recursive: true });
  const node = createNode({ dataDir: copy, logger: { debug() {}, info() {}, warn, error: console.error } });
  await node.ready();
  const rows = new Map(node.table('t'));
  await node.close();
  rmSync(copy, { recursive: true });
  return { rows, torn };
}

const expected = new Map();
const counts = { kills, seed, writes: 0, inWrite: 0, inCompaction: 0 };
for (let kill = 0; kill < kills; kill++) {
  const chance = createHash('sha256').update(`${seed} ${kill}`).digest().readUInt32LE() / 2 ** 32;
  const moment = MOMENTS[kill % MOMENTS.length];
  const acknowledged = await runWriter({ dataDir, firstStep: counts.writes + 1, moment, chance });
  const files = readdirSync(dataDir).filter((name) => !/^(lock|newest)-/.test(name));
  const { rows, torn } = await survivors();

  const newest = Math.max(acknowledged, ...Array.from(rows.values(), ({ step }) => step));
  while (counts.writes < newest) applyStep(expected, ++counts.writes);
  // A delete leaves no row to show that it was the last write.
  const [key, value] = writeAt(counts.writes + 1);
  if (!value && !rows.has(key)) applyStep(expected, ++counts.writes);
  if (!isDeepStrictEqual(rows, expected)) {
    throw new Error(`Kill ${kill + 1} (${moment}, seed ${seed}) lost a write up to step ${newest}. See ${dataDir}.`);
  }
  if (torn) counts.inWrite++;
  if (files.some((name) => name.endsWith('.tmp')) || files.filter((name) => name.startsWith('log-')).length > 1)
    counts.inCompaction++;
}
rmSync(folder, { recursive: true });
console.log(JSON.stringify(counts));
