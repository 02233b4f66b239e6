import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';
import config from './vitest.config.js';

// The tests that take long, and those that need root or Debian's packages, which .ci/run installs.
export default defineConfig({
  test: {
    ...config.test,
    include: ['test/system/**/*.test.js'],
    exclude: ['**/node_modules/**'],
    globalSetup: ['test/system/release/build.js'],
    maxWorkers: availableParallelism() + 1,
    isolate: true,
    unstubEnvs: false,
    unstubGlobals: false,
    testTimeout: 120_000,
  },
});
