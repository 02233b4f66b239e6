import { describe } from 'vitest';
import { clusterContract } from '../cluster/contract.js';
import { startNats } from './nats-server.js';

describe.each(['1MB', '4KB'])('with a max_payload of %s', (size) => {
  clusterContract(async () => (await startNats(`max_payload: ${size}`)).open);
});
