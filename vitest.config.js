import { defineConfig } from 'vitest/config';
import { quickStart } from './test/support/child.js';

export default defineConfig({
  test: {
    include: ['test/**/*.test.js'],
    globalSetup: ['test/support/build.js'],
    pool: 'forks',
    maxWorkers: 3,
    execArgv: quickStart,
    // No test measures time. These limits only end one that hangs.
    testTimeout: 120_000,
    hookTimeout: 180_000,
    teardownTimeout: 30_000,
  },
});
