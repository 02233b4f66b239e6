import { afterEach, beforeEach, vi } from 'vitest';
import { scratchFolder } from '../support/nodes.js';

const STEERING = /^(TABLEMESH_|KUBERNETES_|CONSUL_|POD_IP$|NODE_ENV$)/;

/** Gives each test, and what it spawns, a home folder of its own and none of the variables that steer discovery. */
export function isolateEnvironment() {
  beforeEach(() => {
    for (const name of Object.keys(process.env)) if (STEERING.test(name)) vi.stubEnv(name, undefined);
    const home = scratchFolder();
    for (const name of ['HOME', 'USERPROFILE']) vi.stubEnv(name, home);
  });
  afterEach(() => vi.unstubAllEnvs());
}
