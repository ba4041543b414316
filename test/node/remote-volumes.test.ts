import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { HttpDevice, mount, OverlayDevice } from 'btrfs-ts';
import { createImage, FileDevice, openImage } from 'btrfs-ts/node';
import { expect, it, onTestFinished } from 'vitest';
import { exampleOf, runProgram } from '../support/examples.js';
import { expectFailure } from '../support/conformance.js';
import { btrfsCheck, itWith, mkfsBtrfs, run, tempImage, tempPath, withLinuxMount } from '../support/judges.js';
import { serveRanges } from '../support/range-server.js';
import { serve } from './nbd/serving.js';

const data = Buffer.concat([randomBytes(1 << 20), Buffer.alloc(2 << 20, 'text that compresses')]);

async function serveImage(path) {
  const device = await FileDevice.open(path, { readOnly: true });
  onTestFinished(() => device.close());
  return serveRanges(device);
}

itWith('qemu-nbd', 'btrfs-progs')('writes a qcow2 image that passes btrfs check after conversion', async () => {
  const [qcow2, raw] = [tempPath('disk.qcow2'), tempPath()];
  await run('qemu-img', ['create', '-f', 'qcow2', qcow2, '256M']);
  const server = await serve('qemu-nbd', ['--format=qcow2', qcow2], { tcp: true });
  await expectFailure(createImage(server.url, { size: '1G' }), 'EINVAL', /leave size out/);
  await runProgram(exampleOf('docs/devices.md', 'nbd://127.0.0.1:10809/', server.url));
  const volume = await openImage(server.url, { compress: 'zstd', threadPool: 0 });
  await volume.writeFile('/data', data);
  await volume.subvolumes.snapshot('/', '/before');
  await volume.writeFile('/data', 'changed');
  await volume.unmount();
  // What was flushed must not need the server to end well.
  await server.kill();
  await run('qemu-img', ['convert', '-O', 'raw', qcow2, raw]);
  await btrfsCheck(raw);
  const converted = await openImage(raw);
  expect(data.equals(await converted.readFile('/before/data'))).toBe(true);
  expect(await converted.readFile('/notes.txt', 'utf8')).toBe('stored in qcow2');
  await converted.unmount();
});

itWith('linux')('reads one small file from a large image over HTTP in 25 requests and 2 MiB', async () => {
  const image = await mkfsBtrfs(tempImage('100G'));
  const note = randomBytes(20_000);
  await withLinuxMount(image, '', async (root) => {
    for (let i = 0; i < 40; i++) {
      fs.mkdirSync(join(root, `usr/share/package-${i}`), { recursive: true });
      // Inline files fill leaves quickly, which gives a tree of three levels.
      for (let j = 0; j < 120; j++) fs.writeFileSync(join(root, `usr/share/package-${i}/${j}`), data.subarray(0, 2000));
    }
    fs.writeFileSync(join(root, 'usr/share/package-17/note'), note);
  });
  expect(await run('btrfs', ['inspect-internal', 'dump-tree', '--roots', image])).toMatch(/FS_TREE.* level 2/);
  const site = await serveImage(image);
  const volume = await openImage(site.url);
  expect(note.equals(await volume.readFile('/usr/share/package-17/note'))).toBe(true);
  await volume.unmount();
  expect(site.requests.length).toBeLessThanOrEqual(25);
  expect(site.bytes).toBeLessThanOrEqual(2 << 20);
});

itWith('btrfs-progs')('makes a writable sandbox of a remote image', async () => {
  const image = tempPath();
  const original = await createImage(image, { size: '128M', threadPool: 0 });
  await original.writeFile('/data', data);
  await original.mkdir('/etc');
  await original.unmount();
  const { url } = await serveImage(image);
  await runProgram(exampleOf('docs/devices.md', 'https://example.com/disk.img', url));
  const overlay = new OverlayDevice(await HttpDevice.open(url, { cacheSize: '256M' }));
  const sandbox = await mount(overlay, { threadPool: 0 });
  await sandbox.rename('/data', '/moved');
  await sandbox.writeFile('/new', 'only here');
  expect(data.equals(await sandbox.readFile('/moved'))).toBe(true);
  await sandbox.unmount();
  await btrfsCheck(overlay);
  const remote = await openImage(url);
  expect([remote.readOnly, await remote.readdir('/')]).toEqual([true, ['data', 'etc']]);
  await remote.unmount();
});

it('names a remote image without its secrets', async () => {
  const { url } = await serveImage(tempImage('1M'));
  await expectFailure(openImage(`${url}?signature=secret`), 'EINVAL', /not a btrfs volume.*disk\.img'$/);
});
