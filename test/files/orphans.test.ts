import * as host from 'node:fs/promises';
import { describe, expect, it } from 'vitest';
import { mkfs } from 'btrfs-ts';
import { SimulatedDisk } from 'btrfs-ts/testing';
import { itWithLinux, loadImage, saveImage, tempPath, withLinuxMount } from '../support/judges.js';
import { codeOf } from '../support/outcomes.js';
import { finish, mountForTest, noise, withVolume } from '../support/volume.js';

const DATA = noise(4 * 2 ** 20);
const freeMiB = async (fs) => Math.round((await fs.statfs('/')).bfree / 256);

describe('a file without a name', () => {
  it.each([
    ['unlinked', (fs) => fs.unlink('/s/file')],
    ['replaced', (fs) => fs.writeFile('/s/new', '').then(() => fs.rename('/s/new', '/s/file'))],
    ['deleted with its subvolume', (fs) => fs.subvolumes.delete('/s')],
  ])('lives until it is closed, once %s', (_, remove) =>
    withVolume({}, async (fs) => {
      await fs.subvolumes.create('/s');
      const before = await freeMiB(fs);
      const [first, second] = [await fs.open('/s/file', 'w+'), await fs.open('/s/file')];
      await remove(fs);
      await first.writeFile(DATA, { flush: true });
      await first.close();
      await fs.subvolumes.sync();
      expect(DATA.equals(await second.readFile())).toBe(true);
      expect(await freeMiB(fs)).toBe(before - 4);
      await second.close();
      await fs.subvolumes.sync();
      expect(await freeMiB(fs)).toBe(before);
    }),
  );

  it('is in no snapshot, and goes at the unmount', () =>
    withVolume({}, async (fs) => {
      const before = await freeMiB(fs);
      const handle = await fs.open('/file', 'w+');
      await handle.writeFile(DATA);
      await fs.unlink('/file');
      expect((await handle.stat()).nlink).toBe(0);
      await fs.subvolumes.snapshot('/', '/snapshot', { readOnly: true });
      await handle.close();
      expect([await freeMiB(fs), await codeOf(handle.stat())]).toEqual([before, 'EBADF']);
      await fs.open('/left-open', 'w');
      await fs.unlink('/left-open');
    }));

  async function crashedWithOrphan() {
    const disk = new SimulatedDisk('256M');
    await mkfs(disk);
    const fs = await mountForTest(disk);
    const before = await freeMiB(fs);
    await (await fs.open('/file', 'w')).writeFile(DATA);
    await fs.unlink('/file');
    await fs.sync();
    const crashed = disk.afterPowerCut();
    await finish(fs, disk);
    return { crashed, before };
  }

  it('is deleted by the first writable mount after a crash', async () => {
    const { crashed, before } = await crashedWithOrphan();
    const fs = await mountForTest(crashed, { readOnly: true });
    expect(await freeMiB(fs)).toBe(before - 4);
    await fs.remount({ readOnly: false });
    expect(await freeMiB(fs)).toBe(before);
    await finish(fs, crashed);
  });

  itWithLinux('is deleted by Linux after a crash', async () => {
    const { crashed, before } = await crashedWithOrphan();
    const image = tempPath();
    await saveImage(crashed, image);
    await withLinuxMount(image, '', (top) => host.readdir(top));
    const device = await loadImage(image);
    const fs = await mountForTest(device, { readOnly: true });
    expect(await freeMiB(fs)).toBe(before);
    await finish(fs, device);
  });
});
