// The tests whose judges are slow to install or to run: other runtimes, bundlers, clients, releases and Linux at length.
import { defineConfig } from 'vitest/config';
import { onTheBuild } from './vitest.config.js';

export default defineConfig(onTheBuild({ include: ['test/heavy/**/*.test.ts'], maxWorkers: 2 }));
