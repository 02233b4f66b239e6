import { scratchFolder } from '../support/nodes.js';
import { fillableDisk } from './files.js';
import { testFullDisk } from './full-disk.js';

// test/system/disk.test.js runs the same on a real file system, which takes root to mount.
testFullDisk(() => ({ folder: scratchFolder(), ...fillableDisk() }));
