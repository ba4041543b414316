import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const at = (path) => fileURLToPath(new URL(path, import.meta.url));
const aliases = (folder, extension) => [
  { find: '#platform', replacement: at(`${folder}/platform/node.${extension}`) },
  { find: /^btrfs-ts$/, replacement: at(`${folder}/index.${extension}`) },
  { find: /^btrfs-ts\/(\w+)$/, replacement: at(`${folder}/$1/index.${extension}`) },
  { find: /^(?:\.\.\/)+src\/(.*)\.js$/, replacement: at(`${folder}/$1.${extension}`) },
];
const limits = { testTimeout: 120_000, hookTimeout: 120_000 };
/** These replace a module, which works only in code that vitest has transformed. */
const MOCKING = ['test/node/file-device.test.ts'];

/** Node loads the build itself, once for each worker: transformed for each file, the engine is far slower. */
export const onTheBuild = (test) => ({
  resolve: { alias: aliases('dist', 'js') },
  test: {
    ...limits,
    isolate: false,
    restoreMocks: true,
    unstubEnvs: true,
    unstubGlobals: true,
    server: { deps: { external: [new RegExp(`^${at('dist')}/`)] } },
    ...test,
  },
});

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      onTheBuild({ name: 'built', include: ['test/**/*.test.ts'], exclude: [...MOCKING, 'test/heavy/**'] }),
      { resolve: { alias: aliases('src', 'ts') }, test: { ...limits, name: 'source', include: MOCKING } },
    ],
  },
});
