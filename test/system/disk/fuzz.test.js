import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { createNode, TablemeshError } from 'tablemesh';
import { expect, test } from 'vitest';
import { SEED } from '../../codec/arbitraries.js';
import { largestAllocation, mutations } from '../../codec/mutations.js';
import { readEveryTable } from '../../disk/every-table.js';
import { buildFile, parseFile } from '../../disk/files.js';
import { copyDataDir, FORMAT_1 } from '../../disk/format-1.js';
import { recordingLogger, scratchFolder } from '../../support/nodes.js';

const RUNS = Number(process.env.FUZZ_RUNS ?? 150);
// Not FILE_ERROR, which is also what a TypeError in a decoder would be reported as.
const REFUSALS = ['CORRUPT_FILE', 'WRONG_CLUSTER', 'TYPE_MISMATCH'];

/** Checksums stop nearly every change to a file's bytes, so most changes are made to a block, and sealed again. */
const changes = fc.tuple(mutations, fc.nat(3), fc.nat());

function change(bytes, [mutate, choice, anywhere]) {
  if (choice === 0) return mutate(bytes);
  const file = parseFile(bytes);
  const at = anywhere % file.blocks.length;
  return buildFile({ ...file, blocks: file.blocks.with(at, mutate(file.blocks[at])) });
}

/** Each changed file is refused, or else every table can be read. Both must happen. */
async function fuzz(name, open) {
  const original = readFileSync(join(FORMAT_1, name));
  const counts = { refused: 0, taken: 0 };
  const property = fc.asyncProperty(changes, async (how) => {
    const [node, loaded] = open(change(original, how));
    try {
      await loaded;
      await readEveryTable(node);
      counts.taken++;
    } catch (error) {
      if (!(error instanceof TablemeshError) || !REFUSALS.includes(error.code)) throw error;
      counts.refused++;
    } finally {
      await node.close();
    }
  });
  expect(await largestAllocation(() => fc.assert(property, { seed: SEED, numRuns: RUNS }))).toBeLessThan(2 ** 20);
  expect(Math.min(counts.refused, counts.taken)).toBeGreaterThan(RUNS / 50);
}

test('a changed dump is refused, or restores rows that can be read', () => {
  const path = join(scratchFolder(), 'dump');
  return fuzz('all.dump', (bytes) => {
    writeFileSync(path, bytes);
    const node = createNode({ logger: recordingLogger() });
    return [node, node.restore(path)];
  });
});

test.each(['snapshot-00000002', 'log-00000002'])('a changed %s is refused, or loads rows that can be read', (name) =>
  fuzz(`data/${name}`, (bytes) => {
    const options = copyDataDir();
    writeFileSync(join(options.dataDir, name), bytes);
    const node = createNode({ ...options, logger: recordingLogger() });
    return [node, node.ready()];
  }),
);
