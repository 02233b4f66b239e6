import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.{js,ts}'],
    exclude: ['test/system/**'],
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Tests import the built package, and Node loads it as it would for a user.
    server: { deps: { external: [/\/dist\//] } },
  },
});
