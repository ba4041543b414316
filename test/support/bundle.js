// A program that mounts, writes and reads, as a bundler builds it for a browser.
import { readFileSync, rmSync } from 'node:fs';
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

/**
 * Builds it in `outDir`, and gives the gzipped size of each file: those `needed`, the worker among them, and those
 * loaded `onDemand`. It deletes the latter, and checks that the program works without them.
 */
export async function measureBundle(outDir) {
  const output = { entryFileNames: 'program.mjs' };
  const { output: files } = await build({
    configFile: false,
    logLevel: 'error',
    plugins: [onlyOurOwn()],
    worker: { plugins: () => [onlyOurOwn()] },
    build: { outDir, assetsDir: '', rolldownOptions: { input, output, preserveEntrySignatures: 'allow-extension' } },
  });
  const needed = new Set(files.filter(({ type, isEntry }) => isEntry || type === 'asset'));
  for (const { imports = [] } of needed)
    for (const name of imports) needed.add(files.find(({ fileName }) => fileName === name));
  const sizes = { needed: {}, onDemand: {} };
  for (const file of files) {
    const path = join(outDir, file.fileName);
    sizes[needed.has(file) ? 'needed' : 'onDemand'][file.fileName] = gzipSync(readFileSync(path)).length;
    if (!needed.has(file)) rmSync(path);
  }
  const { roundTrip } = await import(pathToFileURL(join(outDir, 'program.mjs')).href);
  const [device, text] = [new MemoryDevice('64M'), 'there and back '.repeat(1000)];
  await mkfs(device);
  if ((await roundTrip(device, text)) !== text) throw new Error('the bundle read back something else');
  return sizes;
}
