import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.{js,ts}'],
    exclude: ['test/system/**'],
    // Much of a test's time goes in waiting for timers and for other processes.
    maxWorkers: availableParallelism() + 4,
    // A process for each file would load Vitest, the package and the frameworks anew, which costs more than most files.
    isolate: false,
    unstubEnvs: true,
    unstubGlobals: true,
    setupFiles: ['test/support/remembered-scrypt.js'],
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Tests import the built package, and Node loads it as it would for a user.
    server: { deps: { external: [/\/dist\//] } },
  },
});
