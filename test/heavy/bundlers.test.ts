// A Node program as bundlers build it, with the package installed beside it.
import { cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'vite';
import { describe, expect } from 'vitest';
import { btrfsCheck, itWith, run, tempDir } from '../support/judges.js';
import { ESBUILD } from '../support/runtimes.js';

const PROGRAM = `
  import { MessagePort } from 'node:worker_threads';
  import { createImage } from 'btrfs-ts/node';

  let threaded = false;
  const { postMessage } = MessagePort.prototype;
  MessagePort.prototype.postMessage = function (...message) {
    if (message[0]?.items) threaded = true;
    postMessage.apply(this, message);
  };

  async function main() {
    const fs = await createImage('disk.img', { size: '128M', compress: 'zstd', threadPool: 2 });
    const text = Array.from({ length: 1e6 }, (_, i) => i).join();
    await fs.writeFile('/file', text, { flush: true });
    const same = (await fs.readFile('/file', 'utf8')) === text;
    await fs.unmount();
    console.log(JSON.stringify({ same, threaded, warnings: fs.warnings }));
  }
  main();`;

const esbuild = (format, name) => async (cwd, external) => {
  const flags = ['--bundle', '--platform=node', `--format=${format}`, `--outfile=out/${name}`];
  await run(ESBUILD, ['program.mjs', ...flags, ...(external ? ['--external:btrfs-ts'] : [])], { cwd });
  return name;
};

async function viteSsr(root, external) {
  await build({
    root,
    configFile: false,
    logLevel: 'error',
    ssr: { noExternal: true, external: external ? ['btrfs-ts'] : [] },
    build: { ssr: 'program.mjs', outDir: 'out', rolldownOptions: { output: { entryFileNames: 'program.mjs' } } },
  });
  return 'program.mjs';
}

async function runBundled(bundle, external) {
  const cwd = tempDir();
  const installed = join(cwd, 'node_modules/btrfs-ts');
  mkdirSync(installed, { recursive: true });
  for (const name of ['package.json', 'dist']) cpSync(name, join(installed, name), { recursive: true });
  writeFileSync(join(cwd, 'program.mjs'), PROGRAM);
  const output = await run(process.execPath, [join('out', await bundle(cwd, external))], { cwd });
  await btrfsCheck(join(cwd, 'disk.img'));
  return JSON.parse(output);
}

describe.each([
  ['esbuild as ESM', esbuild('esm', 'program.mjs'), '--external:btrfs-ts'],
  ['esbuild as CommonJS', esbuild('cjs', 'program.cjs'), '--external:btrfs-ts'],
  ['Vite for SSR', viteSsr, "ssr.external: ['btrfs-ts']"],
])('bundled by %s', (_, bundle, advice) => {
  itWith(ESBUILD, 'btrfs-progs')('it works, and its warnings say how to get the workers', async () => {
    const warnings = [expect.stringContaining(advice)];
    expect(await runBundled(bundle, false)).toEqual({ same: true, threaded: false, warnings });
  });

  itWith(ESBUILD, 'btrfs-progs')('that advice gets them', async () => {
    expect(await runBundled(bundle, true)).toEqual({ same: true, threaded: true, warnings: [] });
  });
});
