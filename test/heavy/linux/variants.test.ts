// Every variant of the format, written by Linux and by us in turn.
import * as host from 'node:fs/promises';
import { MemoryDevice, mkfs } from 'btrfs-ts';
import { FileDevice, openImage } from 'btrfs-ts/node';
import { assertInvariants } from 'btrfs-ts/testing';
import { describe, expect, it } from 'vitest';
import { listTree, writeAt } from '../../support/file-tree.js';
import { btrfs, btrfsCheck, describeWithLinux, describeWithProgs, itWithLinux } from '../../support/judges.js';
import { mkfsBtrfs, run, tempImage, withLinuxMount } from '../../support/judges.js';
import { finish, mountForTest, noise, prose } from '../../support/volume.js';

const MiB = 2 ** 20;
/** `RUNS=2` takes all of the system's headers. */
const HEADERS = Number(process.env.RUNS) > 1 ? '/usr/include' : '/usr/include/linux/netfilter';
const byProgs =
  (...args) =>
  (image) =>
    mkfsBtrfs(image, args);

const VARIANTS = {
  'the defaults': { make: byProgs() },
  '4K nodes, dup data, xxhash and LZO': {
    make: byProgs('-n', '4k', '-d', 'dup', '--csum', 'xxhash'),
    compress: 'lzo',
  },
  '8K nodes, single metadata, SHA-256 and zlib': {
    make: byProgs('-n', '8k', '-m', 'single', '--csum', 'sha256'),
    compress: 'zlib',
  },
  '64K nodes, BLAKE2b and zstd': { make: byProgs('-n', '64k', '--csum', 'blake2'), compress: 'zstd' },
  'mixed groups': { make: byProgs('--mixed') },
  'no skinny metadata, no-holes or extrefs, and the old space cache': {
    make: byProgs('-n', '4k', '-O', '^skinny-metadata,^no-holes,^extref', '-R', '^free-space-tree'),
    options: 'space_cache=v1',
  },
  'the block-group tree': {
    async make(image) {
      const device = await FileDevice.open(image);
      await mkfs(device, { nodeSize: '32K', features: { blockGroupTree: true } }).finally(() => device.close());
    },
  },
  metadata_uuid: { make: (image) => mkfsBtrfs(image).then(() => run('btrfstune', ['-m', image])) },
};

async function fillByLinux(top) {
  await btrfs('subvolume', 'create', `${top}/work`);
  await run('cp', ['-a', HEADERS, `${top}/work/headers`]);
  await host.writeFile(`${top}/work/big`, Buffer.concat([noise(MiB), prose(MiB)]));
  await writeAt(host, `${top}/work/sparse`, 0, noise(5000));
  await writeAt(host, `${top}/work/sparse`, MiB + 100, prose(9000));
  await host.truncate(`${top}/work/sparse`, 2 * MiB + 1);
  await run('fallocate', ['-l', '1M', `${top}/work/preallocated`]);
  await writeAt(host, `${top}/work/preallocated`, 70_000, noise(3000));
  await host.symlink('headers', `${top}/work/link`);
  await host.link(`${top}/work/big`, `${top}/work/big again`);
  await run('cp', ['--reflink=always', `${top}/work/big`, `${top}/reflinked`]);
  await btrfs('subvolume', 'snapshot', '-r', `${top}/work`, `${top}/frozen`);
  await btrfs('subvolume', 'snapshot', `${top}/work`, `${top}/fork`);
  await writeAt(host, `${top}/work/big`, MiB - 10_000, noise(30_000, 2));
  await host.rm(`${top}/fork/sparse`);
}

async function changeByUs(fs) {
  await fs.subvolumes.snapshot('/work', '/ours');
  await fs.subvolumes.snapshot('/ours', '/ours again', { readOnly: true });
  await writeAt(fs, '/work/big', 12_345, prose(300_000, 3));
  await writeAt(fs, '/ours/sparse', 3 * MiB, noise(10));
  await writeAt(fs, '/ours/preallocated', 200_000, noise(9000, 4));
  await fs.mkdir('/ours/new');
  for (let n = 0; n < 100; n++) await fs.writeFile(`/ours/new/${n}`, prose(n * 97, n + 1));
  await fs.copyFile('/ours/big', '/ours/twin');
  await fs.rm('/work/headers', { recursive: true });
  await fs.subvolumes.delete('/fork');
  await fs.subvolumes.sync();
}

/** Overwriting and deleting makes Linux use every reference that we wrote. */
async function emptyByLinux(top, subvolumes) {
  await writeAt(host, `${top}/ours/twin`, 8192, noise(8192));
  await host.rm(`${top}/ours/new`, { recursive: true });
  await btrfs('subvolume', 'delete', '--commit-after', ...subvolumes.map(({ path }) => top + path));
  for (const name of await host.readdir(top)) await host.rm(`${top}/${name}`);
  await waitForCleaner(top);
}

/** `btrfs subvolume sync` looks only once a second. */
async function waitForCleaner(top) {
  do await btrfs('filesystem', 'sync', top);
  while ((await btrfs('subvolume', 'list', '-d', top)) !== '');
}

describeWithLinux('with Linux', () => {
  it.each(Object.keys(VARIANTS))('%s', async (name) => {
    const { make, compress, options = '' } = VARIANTS[name];
    const image = tempImage(HEADERS === '/usr/include' ? '2G' : '300M');
    await make(image);
    const mountOptions = [options, compress ? `compress=${compress}` : ''];
    const written = await withLinuxMount(image, mountOptions, async (top) => {
      await fillByLinux(top);
      return listTree(host, top, { times: true });
    });

    const fs = await openImage(image, { compress, threadPool: 0 });
    expect(await listTree(fs, '', { times: true })).toEqual(written);
    await changeByUs(fs);
    const [changed, subvolumes] = [await listTree(fs, '', { times: true }), await fs.subvolumes.list()];
    await assertInvariants(fs, { data: true });
    await fs.unmount();

    await withLinuxMount(image, mountOptions, async (top) => {
      expect(await listTree(host, top, { times: true })).toEqual(changed);
      await emptyByLinux(top, subvolumes);
    });
    expect(await btrfsCheck(image)).toMatch(/^total csum bytes: 0$/m);
  });

  it('keeps free-space bitmaps that Linux made, and makes ones that Linux keeps', async () => {
    const image = await mkfsBtrfs(tempImage('300M'));
    const bitmaps = async () =>
      /FREE_SPACE_BITMAP/.test(await btrfs('inspect-internal', 'dump-tree', '-t', '10', image));
    const fragment = async (fs, top, sync) => {
      for (let n = 0; n < 600; n++) await fs.writeFile(`${top}/${n}`, noise(4096, n + 1));
      await sync();
      for (let n = 0; n < 600; n += 2) await fs.unlink(`${top}/${n}`);
    };
    await withLinuxMount(image, '', (top) => fragment(host, top, () => btrfs('filesystem', 'sync', top)));
    expect(await bitmaps()).toBe(true);
    const fs = await openImage(image);
    for (const name of await fs.readdir('/')) await fs.unlink(name);
    await fs.sync();
    await fragment(fs, '', () => fs.sync());
    await fs.unmount();
    expect(await bitmaps()).toBe(true);
    await withLinuxMount(image, '', (top) => run('find', [top, '-type', 'f', '-delete']));
    await btrfsCheck(image);
  });
});

describeWithProgs('judged by btrfs check alone', () => {
  const exercise = async (device) => {
    const fs = await mountForTest(device, { compress: 'lzo' });
    await fs.subvolumes.create('/work');
    await fs.subvolumes.create('/fork');
    await fs.mkdir('/work/headers');
    for (let n = 0; n < 50; n++) await fs.writeFile(`/work/headers/${n}`, prose(n * 1500));
    const big = Buffer.concat([noise(MiB), prose(MiB)]);
    await fs.writeFile('/work/big', big);
    await changeByUs(fs);
    await fs.remount({ readOnly: true });
    expect((await fs.readFile('/ours/twin')).equals(big)).toBe(true);
    prose(300_000, 3).copy(big, 12_345);
    expect((await fs.readFile('/work/big')).equals(big)).toBe(true);
    await finish(fs, device);
  };

  describe.each(['8K', '16K', '32K', '64K'])('sectors of %s', (size) => {
    it('made by us', async () => {
      const device = new MemoryDevice('300M');
      await mkfs(device, { sectorSize: size });
      await exercise(device);
    });
  });

  it('sectors of 64K, made by mkfs.btrfs', async () => {
    await exercise(await mkfsBtrfs(new MemoryDevice('300M'), ['-s', '64k']));
  });

  it('an image of mkfs.btrfs --rootdir', async () => {
    await exercise(await mkfsBtrfs(new MemoryDevice('300M'), ['--rootdir', HEADERS]));
  });
});

itWithLinux('Linux punches the middle out of a contiguous file of 40 MiB that we wrote', async () => {
  const image = await mkfsBtrfs(tempImage('1G'));
  const data = noise(40 * MiB);
  const fs = await openImage(image);
  await fs.writeFile('/file', data);
  await fs.unmount();
  await withLinuxMount(image, '', async (top) => {
    await run('fallocate', ['--punch-hole', '-o', '10M', '-l', '20M', `${top}/file`]);
    expect((await host.readFile(`${top}/file`)).equals(data.fill(0, 10 * MiB, 30 * MiB))).toBe(true);
  });
  await btrfsCheck(image);
});
