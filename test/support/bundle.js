// A program that mounts, writes and reads, as a bundler builds it for a browser.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { gzipSync } from 'node:zlib';
import { build } from 'vite';
import { MemoryDevice, mkfs } from '../../dist/index.js';

const input = fileURLToPath(new URL('bundled-program.js', import.meta.url));

/** The bundler would otherwise put an empty module in the place of one of Node's. */
const onlyOurOwn = () => ({
  name: 'only-our-own',
  enforce: 'pre',
  resolveId(id, importer) {
    if (importer && !/^(\.|\/|\0|#platform$|btrfs-ts\b)/.test(id)) throw new Error(`${importer} imports ${id}`);
  },
});

/** Builds it in `outDir`, checks that it works, and gives the gzipped size of each file. */
export async function measureBundle(outDir) {
  const output = { entryFileNames: 'program.mjs' };
  await build({
    configFile: false,
    logLevel: 'error',
    plugins: [onlyOurOwn()],
    worker: { plugins: () => [onlyOurOwn()] },
    build: { outDir, assetsDir: '', rolldownOptions: { input, output, preserveEntrySignatures: 'strict' } },
  });
  const { roundTrip } = await import(pathToFileURL(join(outDir, 'program.mjs')).href);
  const [device, text] = [new MemoryDevice('64M'), 'there and back '.repeat(1000)];
  await mkfs(device);
  if ((await roundTrip(device, text)) !== text) throw new Error('the bundle read back something else');
  return Object.fromEntries(
    readdirSync(outDir).map((name) => [name, gzipSync(readFileSync(join(outDir, name))).length]),
  );
}
