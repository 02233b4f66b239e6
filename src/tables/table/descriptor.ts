import { LastWriteStore } from '../../replica/last-write-store.js';
import { type Descriptor, LAST_WRITE } from '../descriptor.js';

export const TABLE: Descriptor = {
  ...LAST_WRITE,
  evicts: false,
  createStore: (head, host) => new LastWriteStore(head, host),
};
