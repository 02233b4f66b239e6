import { malformed, TablemeshError } from '../base/error.js';
import { MAX_NAME_LENGTH } from '../base/limits.js';
import type { Message } from '../codec/messages.js';

export type Hello = Message<'hello'>;

/** The highest protocol version that both know. Throws if the two may not link at all. Both ends come to the same. */
export function agree(own: Hello, theirs: Hello, where: string): number {
  const version = Math.min(own.highest, theirs.highest);
  if (version < Math.max(own.lowest, theirs.lowest)) {
    const release = theirs.highest <= 2 ? `runs tablemesh 0.${theirs.highest}.0, which ` : '';
    throw new TablemeshError(
      'PROTOCOL_MISMATCH',
      `${where} ${release}speaks protocol ${theirs.lowest} to ${theirs.highest}, and this node ${own.lowest} to ${own.highest}. Upgrade the older, one release at a time.`,
    );
  }
  const fits =
    theirs.name.length <= MAX_NAME_LENGTH && theirs.cluster.length <= MAX_NAME_LENGTH && theirs.address.length <= 300;
  if (!fits || theirs.name === '' || theirs.origin === 0) throw malformed('a hello has a bad name, address or origin');
  if (theirs.cluster !== own.cluster) {
    const message = `${where} is in cluster ${JSON.stringify(theirs.cluster)}, not ${JSON.stringify(own.cluster)}.`;
    const cause = new TablemeshError('WRONG_CLUSTER', message);
    throw new TablemeshError('AUTH_FAILED', `${message} Check the cluster and peers options.`, { cause });
  }
  return version;
}

/** Of two nodes under one name, whether the first keeps it: the established one, else the older. */
export function keepsName(one: Hello, other: Hello): boolean {
  return (
    (Number(other.established) - Number(one.established) ||
      one.startedAt - other.startedAt ||
      one.origin - other.origin) < 0
  );
}

export function nameTaken(name: string): TablemeshError {
  return new TablemeshError(
    'NAME_TAKEN',
    `A live node is already named ${JSON.stringify(name)}. Give each node a name of its own.`,
  );
}
