import { readingOf } from '../consensus/machine/calls.js';
import type { Catalog } from '../tables/catalog.js';
import { countingOn } from '../tables/counters/limits/counting.js';
import type { LimitsHost } from '../tables/counters/limits/host.js';
import { SessionTable } from '../tables/sessions/table.js';
import { Table } from '../tables/table/table.js';
import type { Engine } from './engine.js';
import type { NodeHost } from './host.js';
import type { Waits } from './waits.js';

/** Apart from the host's type, so that a store which is given a client loads nothing of a node. */
export function createHost(
  engine: Engine,
  waits: Waits,
  tables: Catalog,
  node: LimitsHost['node'],
): NodeHost & LimitsHost {
  const { name, cluster, runtime, log, encoder, mesh } = engine;
  const states = new Map<string, unknown>();
  const host: NodeHost & LimitsHost = {
    node,
    name,
    id: engine.replica.origin.toString(36),
    cluster,
    runtime,
    log,
    settings: engine.replica.settings,
    encoder,
    tables,
    sessions: (terms) => new SessionTable(host, terms),
    counting: (exact) => countingOn(host, exact),
    group: engine.group,
    sendWrites: () => {
      engine.sendWrites();
      return { origin: engine.replica.origin, written: engine.replica.lastStamp };
    },
    shapeOf: (table) => (table instanceof Table ? table.shapeOn(engine) : undefined),
    peek: (table, key) => readingOf(engine.replica.find('table', table), key),
    life: engine,
    waits,
    peers: mesh && {
      count: () => mesh.links.size,
      names: () => [...new Set(Array.from(mesh.links.values(), (link) => link.name))].filter((peer) => peer !== name),
      has: (peer) => mesh.roster.find(peer) !== undefined,
      unreached: () =>
        mesh.links.size > 0 ? [] : mesh.dialer.unreached.filter(({ seed }) => seed).map(({ address }) => address),
      answering: () => engine.answeringPeers(),
      watch: (peer, stalled) => engine.watchPeer(peer, stalled),
    },
    beforeClose: new Set(),
    problems: new Set(),
    backupReports: new Set(),
    shared<State>(key: string, make: () => State): State {
      if (!states.has(key)) states.set(key, make());
      return states.get(key) as State;
    },
  };
  return host;
}
