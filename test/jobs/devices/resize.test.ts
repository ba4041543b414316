import { statSync } from 'node:fs';
import { MemoryDevice, mkfs } from 'btrfs-ts';
import { createImage } from 'btrfs-ts/node';
import { describe, expect, it } from 'vitest';
import { bulk, churn, leaveSparse, MiB, newArray, profilesOf, spaceOf } from '../../support/churn.js';
import { listTree } from '../../support/file-tree.js';
import { withWritableImageFiles } from '../../support/images.js';
import { btrfsCheck, itWithProgs, run, tempPath } from '../../support/judges.js';
import { finish, mountForTest, newVolume, withVolume } from '../../support/volume.js';

const failure = (code, message) => expect.objectContaining({ code, message: expect.stringMatching(message) });
const sizes = async (fs) => (await fs.devices.list()).map(({ size }) => size);

describe('resize', () => {
  itWithProgs('grows and shrinks an image file with the volume', async () => {
    const image = tempPath();
    const fs = await createImage(image, { size: '32M', threadPool: 0 });
    await fs.devices.resize(1, '200M');
    expect([statSync(image).size, ...(await sizes(fs))]).toEqual([200 * MiB, 200 * MiB]);
    await leaveSparse(fs, 100, 5);
    const before = await listTree(fs);
    await fs.devices.resize(1, '40M');
    expect([statSync(image).size, ...(await sizes(fs))]).toEqual([40 * MiB, 40 * MiB]);
    expect(await listTree(fs)).toEqual(before);
    await fs.unmount();
    await btrfsCheck(image);
  });

  it.each([
    ['an empty volume', '10G', async () => {}],
    ['snapshots', '1G', (fs) => churn(fs)],
    ['one large extent', '2G', (fs) => fs.writeFile('/file', bulk(40 * MiB))],
    ['a volume that was full', '128M', (fs) => leaveSparse(fs, 105, 2)],
  ])('shrinks to little more than the contents, with %s', (_, size, fill) =>
    withVolume({ size }, async (fs, device) => {
      await fill(fs);
      const before = await listTree(fs);
      await fs.devices.resize(1, 'min');
      expect(await sizes(fs)).toEqual([device.size]);
      const spareForLinux = 14 * MiB;
      expect(device.size).toBeLessThanOrEqual(
        (await spaceOf(fs, 'data')) + 2 * ((await spaceOf(fs, 'metadata')) + spareForLinux) + 17 * MiB,
      );
      expect(await listTree(fs)).toEqual(before);
      await fs.mkdir('/still writable');
      await fs.rmdir('/still writable');
    }),
  );

  it('takes the whole of a device with max, and no more than one that cannot grow has', async () => {
    const memory = new MemoryDevice('128M');
    await mkfs(memory);
    const fixed = {
      size: memory.size,
      read: memory.read.bind(memory),
      write: memory.write.bind(memory),
      flush: async () => {},
    };
    const fs = await mountForTest(fixed);
    await fs.devices.resize(1, '48M');
    const secondSuperblock = new Uint8Array(4096);
    await memory.read(secondSuperblock, 64 * MiB);
    expect(secondSuperblock).toEqual(new Uint8Array(4096));
    await expect(fs.devices.resize(1, '129M')).rejects.toEqual(failure('EFBIG', /has only 128 MiB/));
    await fs.devices.resize(1, 'max');
    expect(await sizes(fs)).toEqual([128 * MiB]);
    await fs.writeFile('/file', bulk(70 * MiB));
    await finish(fs, memory);
  });

  it('refuses what cannot be, and stays whole', () =>
    withVolume({ size: '128M' }, async (fs, device) => {
      await leaveSparse(fs, 80, 2);
      await expect(fs.devices.resize(1, '32M')).rejects.toEqual(failure('ENOSPC', /\d MiB more is needed for data/));
      await expect(fs.devices.resize(2, '32M')).rejects.toEqual(failure('ENODEV', /no device 2/));
      await expect(fs.devices.resize(1, 'small')).rejects.toEqual(failure('EINVAL', /small/));
      const controller = new AbortController();
      const job = { signal: controller.signal, onProgress: () => controller.abort() };
      await expect(fs.devices.resize(1, '64M', job)).rejects.toMatchObject({ name: 'AbortError' });
      expect([device.size, ...(await sizes(fs))]).toEqual([128 * MiB, 128 * MiB]);
      await fs.writeFile('/uses the end', bulk(55 * MiB));
    }));

  it('shrinks one device of several onto the others', async () => {
    const { fs, devices } = await newArray(4, '64M', { data: 'raid5', metadata: 'raid1' });
    await churn(fs);
    await fs.writeFile('/file', bulk(20 * MiB));
    const before = await listTree(fs);
    await fs.devices.resize(2, 'min');
    expect(devices[1].size).toBe(8 * MiB);
    expect(await listTree(fs)).toEqual(before);
    await finish(fs, devices);
  });
});

describe('removing a device', () => {
  it.each([
    ['single', 'raid1', 3, false],
    ['raid1', 'raid1', 3, true],
    ['raid6', 'raid1c3', 4, true],
  ])('works for %s and %s on %d, missing: %s', async (data, metadata, count, missing) => {
    const made = await newArray(count, '64M', { data, metadata });
    const [first, ...rest] = made.devices;
    await churn(made.fs);
    await made.fs.writeFile('/file', bulk(20 * MiB));
    const before = await listTree(made.fs);
    await made.fs.unmount();
    const fs = await mountForTest(missing ? rest : made.devices, { degraded: missing });
    await fs.devices.remove(1);
    expect((await fs.devices.list()).map(({ id }) => id)).toEqual(rest.map((_, index) => index + 2));
    expect(await profilesOf(fs)).toEqual({ data, metadata, system: metadata });
    await finish(fs, rest);
    if (!missing) await expect(mountForTest(first)).rejects.toEqual(failure('EINVAL', /btrfs/));
    const again = await mountForTest(rest);
    expect(await listTree(again)).toEqual(before);
    await again.unmount();
  });

  itWithProgs('frees a sprout of its seed', async () => {
    const seed = new MemoryDevice('64M');
    await mkfs(seed);
    const filling = await mountForTest(seed);
    await churn(filling);
    const before = await listTree(filling);
    await filling.unmount();
    await withWritableImageFiles(seed, ([path]) => run('btrfstune', ['-S', '1', path]));
    const [fs, sprout] = [await mountForTest(seed), new MemoryDevice('64M')];
    await fs.devices.add(sprout);
    await fs.devices.remove(1);
    expect(await listTree(fs)).toEqual(before);
    await finish(fs, sprout);
    await (await mountForTest(seed)).unmount();
  });

  it('is refused if the profile or the contents need it', async () => {
    const only = await newVolume();
    await expect(only.fs.devices.remove(1)).rejects.toEqual(failure('EINVAL', /the only one/));
    await only.fs.unmount();
    const { fs, devices } = await newArray(2, '64M', { data: 'single', metadata: 'raid1' });
    await fs.writeFile('/file', bulk(70 * MiB));
    await expect(fs.devices.remove(2)).rejects.toEqual(failure('EINVAL', /raid1 needs 2 devices/));
    await fs.balance({ metadata: { convert: 'dup' } });
    await expect(fs.devices.remove(2)).rejects.toEqual(failure('ENOSPC', /\d MiB more is needed/));
    await fs.truncate('/file', 0);
    await fs.devices.remove(2);
    await finish(fs, devices[0]);
  });
});
