import type { Client } from './client.js';
import { type ClientOptions, setUpClient } from './options.js';

export { type ErrorCode, TablemeshError } from '../base/error.js';
export { ABSENT, ANY } from '../tables/pattern.js';
export type { ClientBag } from './bag.js';
export type { ClientCache } from './cache.js';
export type { ClientChannels } from './channels.js';
export type { ClientCounters } from './counters.js';
export type { Mirror } from './mirror.js';
export type { ClientTable } from './table.js';
export type { Client, ClientOptions };

/** Links to one member of a running cluster, and copies nothing. It rejects within `timeoutMs` if none answers. */
export async function connect(options?: ClientOptions): Promise<Client> {
  const setup = setUpClient(options);
  // It loads while another thread stretches the secret, which saves a third of a script's start.
  const { startClient } = await import('./client.js');
  return startClient(setup, options?.signal);
}
