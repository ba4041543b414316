// Bundles two scripts after tsc, since Node is slow to load many modules. Rolldown's command would list every file.
import { build } from 'rolldown';

const common = { platform: 'node', logLevel: 'warn' };

await build([
  // The command's 300 modules take longer to load than `ls` takes to run.
  {
    ...common,
    input: { 'btrfs-ts': 'dist/cli/main.js' },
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
  },
  // A worker's 40 modules would double the cost of its start. As CommonJS, the LZO encoder is a tenth slower.
  {
    ...common,
    input: 'dist/task/pool/worker.js',
    output: { file: 'dist/task/pool/worker-bundle.js', comments: false },
  },
]);
