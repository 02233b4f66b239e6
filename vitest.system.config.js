import { defineConfig } from 'vitest/config';
import config from './vitest.config.js';

// The tests that need root or Debian's packages, which .ci/run installs.
export default defineConfig({
  test: { ...config.test, include: ['test/system/**/*.test.js'], exclude: [], testTimeout: 120_000 },
});
