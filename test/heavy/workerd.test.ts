// `workerd test` calls a worker's test handler, and listens on no socket.
import { readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect } from 'vitest';
import { btrfsCheck, itWith, run, tempDir } from '../support/judges.js';
import { ESBUILD, WORKERD } from '../support/runtimes.js';

const WORKER = `
  import { MemoryDevice, mkfs, mount } from ${JSON.stringify(resolve('dist/index.js'))};

  export default {
    async test(_, env) {
      const device = new MemoryDevice('32M');
      await mkfs(device);
      const fs = await mount(device, { compress: 'zstd' });
      const text = Array.from({ length: 300_000 }, (_, i) => i).join();
      await fs.writeFile('/large', text);
      for (let i = 0; i < 1000; i++) await fs.writeFile('/' + i, 'small');
      await fs.subvolumes.snapshot('/', '/snapshot');
      await fs.transaction((tx) => tx.unlink('/large'));
      await fs.scrub();
      const same = (await fs.readFile('/snapshot/large', 'utf8')) === text;
      await fs.unmount();
      const image = new Uint8Array(device.size);
      await device.read(image, 0);
      await env.OUT.fetch('http://out/disk.img', { method: 'PUT', body: image });
      const result = { same, warnings: fs.warnings, channel: typeof MessageChannel };
      await env.OUT.fetch('http://out/result.json', { method: 'PUT', body: JSON.stringify(result) });
    },
  };`;

/** The worker's only binding is a directory. */
const config = (date) => `
  using Workerd = import "/workerd/workerd.capnp";
  const config :Workerd.Config = (services = [
    (name = "main", worker = (
      modules = [(name = "worker", esModule = embed "bundle.js")],
      compatibilityDate = "${date}",
      bindings = [(name = "OUT", service = "out")],
      globalOutbound = "out",
    )),
    (name = "out", disk = (path = ".", writable = true)),
  ]);`;

for (const [date, channel] of [
  ['2025-01-01', 'undefined'],
  ['2026-01-01', 'function'],
]) {
  itWith(
    WORKERD,
    ESBUILD,
    'btrfs-progs',
  )(`works in workerd with the compatibility date ${date}`, async () => {
    const cwd = tempDir();
    writeFileSync(join(cwd, 'worker.js'), WORKER);
    writeFileSync(join(cwd, 'config.capnp'), config(date));
    const flags = ['--bundle', '--format=esm', '--conditions=workerd,worker,browser', '--outfile=bundle.js'];
    await run(ESBUILD, ['worker.js', ...flags], { cwd });
    await run(WORKERD, ['test', 'config.capnp'], { cwd, timeout: 100_000 });
    const warnings = [expect.stringContaining('worker threads cannot start')];
    expect(JSON.parse(readFileSync(join(cwd, 'result.json'), 'utf8'))).toEqual({ same: true, warnings, channel });
    await btrfsCheck(join(cwd, 'disk.img'));
  });
}
