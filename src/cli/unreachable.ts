import { codeOf, messageOf, TablemeshError } from '../base/error.js';
import type { Target } from '../cluster/dialer.js';
import { DEFAULT_ADDRESS } from './flags.js';

const REASONS: Readonly<Record<string, string>> = {
  ECONNREFUSED: 'nothing listens there',
  ECONNRESET: 'it closed the connection',
  ENOTFOUND: 'no such host',
  EAI_AGAIN: 'the host could not be looked up',
  EHOSTUNREACH: 'no route to the host',
  ENETUNREACH: 'no route to the network',
};

/** Why none of a client's peers let it in. One that refused says more than one that was not there. */
export function unreachable(targets: readonly Target[], hasSecret: boolean): TablemeshError {
  const refusal = targets.find(({ error }) =>
    ['AUTH_FAILED', 'PROTOCOL_MISMATCH', 'FILE_ERROR'].includes(codeOf(error) ?? ''),
  );
  if (!refusal) {
    const tried = targets.slice(0, 5).map(({ address, error }) => `${address} (${reasonOf(error)})`);
    const local = targets.every(({ address }) => address === DEFAULT_ADDRESS)
      ? ' For nodes that find each other on this host, add --discovery local, and --cluster if they name one.'
      : '';
    return new TablemeshError(
      'NODE_DOWN',
      `No cluster answers at ${tried.join(', ') || 'that address'}. Name a live member in --peers or TABLEMESH_PEERS, or start one with tablemesh serve.${local}`,
    );
  }
  const { address, error } = refusal;
  if (codeOf(error) !== 'AUTH_FAILED') return error as TablemeshError;
  const { cause } = error as TablemeshError;
  return new TablemeshError(
    'AUTH_FAILED',
    codeOf(cause) === 'WRONG_CLUSTER'
      ? `${messageOf(cause)} Name it in --cluster or TABLEMESH_CLUSTER.`
      : `${address} ${hasSecret ? 'refused the secret' : 'needs a secret'}. Put the cluster's in TABLEMESH_SECRET, or give --secret-file.`,
  );
}

function reasonOf(error: unknown): string {
  const code = codeOf(error) ?? '';
  if (!error) return 'no answer';
  if (code.startsWith('ERR_SSL') || code === 'EPROTO') return 'what listens there is not a tablemesh node';
  return REASONS[code] ?? messageOf(error).replace(/^It /, 'it ').replace(/\.$/, '');
}
