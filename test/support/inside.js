export { hostOf } from '../../dist/node/host.js';

/** For a test that has to look at, or drive, what no public call shows. */
export function engineOf(node) {
  return node[Symbol.for('tablemesh.host')].life;
}

/** As if every member that is away, now or later, had been so for over a week: none keeps a tombstone from leaving. */
export function outlastAbsences(...nodes) {
  for (const node of nodes) engineOf(node).replica.settings.absenceMs = 0;
  return nodes[0];
}
