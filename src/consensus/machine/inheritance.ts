import { RESERVED_LIVE } from '../../base/limits.js';
import { readRecords } from '../../codec/records.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { GroupHost } from '../host.js';
import type { LockQueues } from './lock-queues.js';
import { entryOf, mayBeOutdated, type WriteSet } from './write-set.js';

/** Where 0.2.0 stored its highest token, and the writes that it had decided and may not have made. */
const TABLE = `${RESERVED_LIVE}atomic`;

/** Takes over what 0.2.0 left, and removes it. Those writes keep their rank, so they lose to all that came after. */
export function inherit({ replica, log }: GroupHost, writes: WriteSet, locks: LockQueues): void {
  const record = writes.read(TABLE, 'round');
  if (!record?.value) return;
  for (const key of ['round', 'term']) writes.write(TABLE, key, undefined, 0);
  log.guard('Reading the atomic calls of 0.2.0', () => {
    const [token, records] = new ValueDecoder().mutable(record.value as string) as [number, Buffer];
    if (Number.isSafeInteger(token)) locks.raiseToken(writes, token);
    readRecords(records, {
      entry: ({ name: table }, found) => {
        // The row's stamp was corrected if a wrong clock made it. Those inside it were not.
        const rankStamp = Math.min(found.rankStamp, record.stamp);
        const rank = { ...found, rankStamp, base: Math.min(found.base, rankStamp) };
        const isMade = (entryOf(replica, table, found.key)?.rankStamp ?? 0) >= rankStamp;
        if (!isMade && !mayBeOutdated(replica, table, rank))
          writes.write(table, found.key, found.value, found.deadline, rank);
      },
    });
  });
}
