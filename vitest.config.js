import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.{js,ts}'],
    exclude: ['test/system/**'],
    // Much of a test's time goes in waiting for other processes.
    maxWorkers: availableParallelism() + 1,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Tests import the built package, and Node loads it as it would for a user.
    server: { deps: { external: [/\/dist\//] } },
  },
});
