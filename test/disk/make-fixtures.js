// Usage: node test/disk/make-fixtures.js test/fixtures/format-N
// Run once for each version of the format. The files of a released version stand for what users have on their disks,
// so they are never made again, and this refuses a folder that exists.

import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { createNode } from 'tablemesh';
import { DEFAULT_SETTINGS } from '../../dist/base/settings.js';
import { engineOf } from '../support/inside.js';
import { writeEveryTable } from './every-table.js';

const folder = process.argv[2];
const options = { cluster: 'fixtures', dataDir: join(folder, 'data') };
const { compactAfterBytes } = DEFAULT_SETTINGS;
const createdAt = Date.now();
Date.now = () => createdAt;
mkdirSync(folder);

// The first round ends up in the snapshot, and the second, by another origin, in the log.
let node = createNode(options);
await writeEveryTable(node, 'first');
await node.close();

DEFAULT_SETTINGS.compactAfterBytes = 1;
node = createNode(options);
node.table('values').delete('starts a compaction');
while (engineOf(node).dataDir.snapshotBytes === 0) await setImmediate();
await node.close();

DEFAULT_SETTINGS.compactAfterBytes = compactAfterBytes;
node = createNode(options);
await writeEveryTable(node, 'second');
await node.dump(join(folder, 'all.dump'));
await node.close();
