// Bundles the command, after tsc: Node takes longer to load some 300 modules than `ls` takes to run.
import { defineConfig } from 'rolldown';

export default defineConfig({
  input: { 'btrfs-ts': 'dist/cli/main.js' },
  platform: 'node',
  logLevel: 'warn',
  // As deep as dist/platform/node, since that finds the workers' script by a relative URL.
  output: { dir: 'dist/cli/bin', cleanDir: true, comments: false },
});
