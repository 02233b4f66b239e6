import { headOf, type TableType } from '../codec/entry.js';
import type { Store } from '../replica/store.js';
import { checkWritable } from '../tables/own-state.js';
import type { GatewayHost } from './host.js';

// A member opens no table for a client, which would fix its options.

/** To read. `undefined` if there is no such table. */
export function findStore<Kind extends Store>(
  { engine, catalog }: GatewayHost,
  type: TableType,
  name: string,
): Kind | undefined {
  const store = engine.replica.find(type, name);
  if (!store?.exists) catalog.checkType({ name, type });
  return store as Kind | undefined;
}

export function makeStore<Kind extends Store>(host: GatewayHost, type: TableType, name: string): Kind {
  return findStore<Kind>(host, type, name) ?? (host.engine.replica.store(headOf(name, type)) as Kind);
}

export function writableStore<Kind extends Store>(host: GatewayHost, type: TableType, name: string): Kind {
  checkWritable(name, type);
  return makeStore(host, type, name);
}
