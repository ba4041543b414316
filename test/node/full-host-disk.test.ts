import { join } from 'node:path';
import { MemoryDevice, mkfs } from 'btrfs-ts';
import { buildImage, createImage, openImage } from 'btrfs-ts/node';
import { expect, it, onTestFinished } from 'vitest';
import { craftTar } from '../support/archives.js';
import { btrfsCheck, itWithLinux, run, tempDir } from '../support/judges.js';
import { mountForTest, noise } from '../support/volume.js';

const MiB = 1 << 20;

itWithLinux('names the image when the disk under it fills up, and keeps the last commit', async () => {
  const directory = tempDir();
  await run('mount', ['-t', 'tmpfs', '-o', 'size=6M', 'tmpfs', directory]);
  onTestFinished(() => run('umount', ['--lazy', directory]));
  const path = join(directory, 'disk.img');
  const full = { code: 'ENOSPC', message: expect.stringContaining(`the host's file '${directory}/`) };
  await expect(buildImage(path, craftTar([['big', noise(8 * MiB)]]))).rejects.toMatchObject(full);

  const fs = await createImage(path, { size: '256M', threadPool: 0 });
  await fs.writeFile('/kept', 'text', { flush: true });
  await expect(fs.writeFile('/big', noise(8 * MiB), { flush: true })).rejects.toMatchObject(full);
  await expect(fs.unmount()).rejects.toThrow(`the host's file '${path}'`);
  await btrfsCheck(path);
  const again = await openImage(path, { readOnly: true });
  expect(await again.readFile('/kept', 'utf8')).toBe('text');
  await again.unmount();
});

it.each([
  ['write', 'ENOSPC', 1],
  ['flush', 'ENOSPC', 1],
  ['write', 'EDQUOT', 2],
  ['flush', 'EDQUOT', 2],
])('passes on a %s that fails with %s on %i devices', async (call, code, count) => {
  const devices = Array.from({ length: count }, () => new MemoryDevice('32M'));
  await mkfs(devices);
  const fs = await mountForTest(devices);
  await fs.writeFile('/file', noise(MiB));
  for (const device of devices) device[call] = () => Promise.reject(Object.assign(new Error('full'), { code }));
  await expect(fs.sync()).rejects.toMatchObject({ code, message: expect.stringMatching(/storage under the device/) });
  await expect(fs.unmount()).rejects.toMatchObject({ code: 'EROFS' });
});
