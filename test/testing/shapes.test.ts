import { FiemapFlag } from 'btrfs-ts';
import { decodeBackrefs, ItemType, Key, ObjectId, withTrees } from 'btrfs-ts/internals';
import {
  buildBalancedSnapshots,
  buildCompressedFile,
  buildReflinks,
  buildSnapshots,
  buildSparseFile,
} from 'btrfs-ts/testing';
import { expect, it } from 'vitest';
import { newVolume, withVolume } from '../support/volume.js';

const map = (fs, path) => fs.fiemap(path).toArray();
const ranges = (extents) => extents.map(({ offset, length, flags }) => [offset, length, flags & ~FiemapFlag.LAST]);
const times = (length, make) => Array.from({ length }, (_, index) => make(index));

it('builds extents with holes, compressed extents and reflinks, also on a mount that compresses', () =>
  withVolume({ options: { compressForce: 'zstd' } }, async (fs) => {
    for (const extents of [0, 1, 300]) {
      for (const preallocated of [false, true]) {
        const [path, flags] = [`/${extents}-${preallocated}`, preallocated ? FiemapFlag.UNWRITTEN : 0];
        await buildSparseFile(fs, path, { extents, preallocated });
        expect(ranges(await map(fs, path))).toEqual(times(extents, (i) => [i * 8192, 4096, flags]));
      }
    }
    for (const compression of ['lzo', 'zlib', 'zstd']) {
      await buildCompressedFile(fs, `/${compression}`, { extents: 20, compression });
      const extents = await map(fs, `/${compression}`);
      expect(ranges(extents)).toEqual(times(20, (i) => [i << 17, 1 << 17, FiemapFlag.ENCODED]));
      expect((await fs.readFile(`/${compression}`)).equals(Buffer.alloc(20 << 17))).toBe(true);
    }
    const within = await fs.backrefs.inodes(await buildReflinks(fs, '/within', { count: 100 }));
    expect(within.map(({ offset }) => offset)).toEqual(times(101, (i) => i * 4096));
    const apart = await fs.backrefs.inodes(await buildReflinks(fs, '/apart', { count: 100, separateFiles: true }));
    expect(new Set(apart.map(({ inode }) => inode)).size).toBe(101);
  }));

it('builds snapshots that are equal, that diverge, and that were balanced', () =>
  withVolume({ format: { nodeSize: '4K' } }, async (fs) => {
    await fs.subvolumes.create('/live');
    await buildSparseFile(fs, '/live/file', { extents: 300 });
    const addresses = async (top) => (await map(fs, `${top}/file`)).map(({ address }) => address);
    const original = await addresses('/live');
    const equal = await buildSnapshots(fs, '/live', { count: 3 });
    expect(equal).toEqual(['/snapshot-0', '/snapshot-1', '/snapshot-2']);
    for (const path of equal) expect(await addresses(path)).toEqual(original);

    const moved = (await buildBalancedSnapshots(fs, '/live', { count: 1, prefix: '/b' }), await addresses('/b0'));
    expect(moved.filter((address) => original.includes(address))).toEqual([]);
    expect((await fs.backrefs.inodes(moved[150])).length).toBe(5);
    const item = await withTrees(fs, (trees) =>
      trees.search(ObjectId.EXTENT_TREE, Key.of(moved[150], ItemType.EXTENT_ITEM, 4096)),
    );
    expect(decodeBackrefs(item).map(({ type }) => type)).toEqual([ItemType.EXTENT_DATA_REF, ItemType.SHARED_DATA_REF]);

    const diverge = { file: '/live/file', writes: 2 };
    const apart = await buildSnapshots(fs, '/live', { count: 4, prefix: '/d', diverge });
    for (const [round, path] of [...apart, '/live'].entries()) {
      const now = await addresses(path);
      expect([now.length, now.filter((address) => !moved.includes(address)).length]).toEqual([300, 2 * round]);
    }
  }));

it('refuses a bad shape, and a file that exists', async () => {
  const { fs } = await newVolume();
  await expect(buildSparseFile(fs, '/a', { extents: -1 })).rejects.toMatchObject({ code: 'ERR_OUT_OF_RANGE' });
  await expect(buildSnapshots(fs, '/', { snapshots: 1 })).rejects.toMatchObject({ code: 'EINVAL' });
  await expect(buildCompressedFile(fs, '/a', { extents: 1, compression: 'xz' })).rejects.toThrow(/lzo/);
  expect(await fs.readdir('/')).toEqual([]);
  await fs.writeFile('/a', 'kept');
  await expect(buildReflinks(fs, '/a', { count: 1 })).rejects.toMatchObject({ code: 'EEXIST' });
  expect(await fs.readFile('/a', 'utf8')).toBe('kept');
  await fs.unmount();
});
