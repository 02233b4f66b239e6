export { hostOf } from '../../dist/node/host.js';

/** For a test that has to look at, or drive, what no public call shows. */
export function engineOf(node) {
  return node[Symbol.for('tablemesh.host')].life;
}
