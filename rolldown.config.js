// Bundles the command, after tsc: Node takes longer to load some 300 modules than `ls` takes to run.
import { defineConfig } from 'rolldown';

export default defineConfig({
  input: { 'btrfs-ts': 'dist/cli/main.js' },
  platform: 'node',
  logLevel: 'warn',
  // CommonJS and minifying each save about 10 ms of every start.
  // As deep as dist/platform/node, since that finds the workers' script by a relative URL.
  output: {
    dir: 'dist/cli/bin',
    cleanDir: true,
    format: 'cjs',
    minify: true,
    entryFileNames: '[name].cjs',
    chunkFileNames: '[name].cjs',
  },
});
