import { FiemapFlag } from 'btrfs-ts';
import { describe, expect, it } from 'vitest';
import { SeededRandom } from '../../src/base/random.js';
import { ItemType } from '../../src/format/constants.js';
import { bulk, churn, KiB, MiB, spaceOf } from '../support/churn.js';
import { findBlocks, rewrite } from '../support/damage.js';
import { listTree, withFile, writeAt } from '../support/file-tree.js';
import { mountForTest, newVolume, noise, prose, withVolume } from '../support/volume.js';

const SECTOR = 4 * KiB;
const extentsOf = (fs, path) => fs.fiemap(path).toArray();
const countOf = (fs, path) => fs.fiemap(path).count();
const isCompressed = ({ flags }) => (flags & FiemapFlag.ENCODED) !== 0;

/** Writes the even pieces of a file and then the odd ones, so that no two neighbours share an extent. */
function writeInPieces(fs, path, data, piece = SECTOR) {
  return withFile(fs, path, 'w', async (handle) => {
    for (const first of [0, piece]) {
      for (let at = first; at < data.length; at += 2 * piece)
        await handle.write(data, at, Math.min(piece, data.length - at), at);
      await fs.sync();
    }
  });
}

describe('defrag', () => {
  it('leaves a few extents of 10,000 pieces under 20 snapshots, and no more used space', () =>
    withVolume({}, async (fs) => {
      const data = bulk(10_000 * SECTOR - 100);
      await fs.subvolumes.create('/live');
      await writeInPieces(fs, '/live/file', data);
      for (let i = 0; i < 20; i++) await fs.subvolumes.snapshot('/live', `/snap${i}`, { readOnly: true });
      const used = async () => [await spaceOf(fs, 'data'), await spaceOf(fs, 'metadata')];
      const [before, stats] = [await used(), await fs.stat('/live/file', { bigint: true })];
      expect(await countOf(fs, '/live/file')).toBeGreaterThan(9990);
      const reports = [];
      await fs.defrag('/live/file', { onProgress: (progress) => reports.push(progress) });

      const extents = await extentsOf(fs, '/live/file');
      expect(extents.length).toBeLessThanOrEqual(5);
      expect((await fs.backrefs.extent(extents[0].address)).references).toHaveLength(21);
      for (const path of ['/snap0/file', '/snap19/file']) expect(await extentsOf(fs, path)).toEqual(extents);
      expect((await fs.readFile('/snap7/file')).equals(data)).toBe(true);
      expect(await fs.stat('/live/file', { bigint: true })).toEqual(stats);
      const after = await used();
      expect(after[0]).toBe(before[0]);
      expect(after[1]).toBeLessThan(before[1]);
      expect(reports.at(-1)).toEqual({ done: data.length, total: data.length });
    }));

  it('cuts the extents of a snapshot that has other data in between, also when its tree must grow taller', () =>
    withVolume({ format: { nodeSize: '4K' }, options: { cacheSize: 0 } }, async (fs) => {
      await fs.subvolumes.create('/live');
      await fs.writeFile('/live/file', bulk(20 * MiB));
      await fs.subvolumes.snapshot('/live', '/old', { readOnly: true });
      await withFile(fs, '/live/file', 'r+', async (handle) => {
        for (let at = 0; at < 20 * MiB; at += 2 * SECTOR) await handle.write(noise(SECTOR, at), 0, SECTOR, at);
      });
      const [files, used] = [await listTree(fs), await spaceOf(fs, 'data')];
      await fs.defrag('/live');
      expect(await countOf(fs, '/live/file')).toBeLessThanOrEqual(3);
      expect([await listTree(fs), await spaceOf(fs, 'data')]).toEqual([files, used]);
    }));

  it('does a whole tree but not the subvolumes in it, and a second time changes nothing', () =>
    withVolume({ format: { nodeSize: '4K' } }, async (fs) => {
      await churn(fs, { files: 300, snapshots: 4 });
      await fs.mkdir('/live/a/b', { recursive: true });
      await fs.subvolumes.create('/live/inner');
      for (const path of ['/live/a/b/file', '/live/inner/file']) await writeInPieces(fs, path, noise(64 * KiB));
      await fs.reflink('/live/a/b/file', '/live/a/b/file', {
        sourceOffset: 0,
        targetOffset: 64 * KiB,
        length: 32 * KiB,
      });
      const [files, used] = [await listTree(fs, '', { times: true }), await spaceOf(fs, 'data')];
      await fs.defrag('/live');
      expect(await Promise.all(['big', 'a/b/file', 'inner/file'].map((name) => countOf(fs, `/live/${name}`)))).toEqual([
        1, 2, 16,
      ]);
      expect(await listTree(fs, '', { times: true })).toEqual(files);
      expect(await spaceOf(fs, 'data')).toBeLessThanOrEqual(used);
      const extents = await extentsOf(fs, '/live/big');
      await fs.defrag('/live/big');
      expect(await extentsOf(fs, '/live/big')).toEqual(extents);
    }));

  it('keeps to a range, to a target size, and to the holes', () =>
    withVolume({}, async (fs) => {
      await writeInPieces(fs, '/file', bulk(MiB), 64 * KiB);
      await withFile(fs, '/file', 'r+', (handle) => handle.punchHole(768 * KiB, 64 * KiB));
      const lengths = async () => (await extentsOf(fs, '/file')).map(({ length }) => length / (64 * KiB));
      await fs.defrag('/file', { extentSize: '64K' });
      expect(await lengths()).toHaveLength(15);
      await fs.defrag('/file', { start: '128K', length: '256K' });
      expect((await lengths()).slice(0, 4)).toEqual([1, 1, 4, 1]);
      await fs.defrag('/file');
      expect(await lengths()).toEqual([12, 3]);
    }));

  it('recompresses, for snapshots too, and keeps compressed what is', () =>
    withVolume({}, async (fs) => {
      const data = Buffer.concat([prose(2 * MiB), bulk(MiB), prose(100_000)]);
      await fs.subvolumes.create('/live');
      await fs.writeFile('/live/file', data);
      await fs.writeFile('/live/raw', '');
      await fs.setFlags('/live/raw', { nodatacow: true });
      await fs.appendFile('/live/raw', prose(256 * KiB));
      await fs.subvolumes.snapshot('/live', '/snap', { readOnly: true });
      const plain = await spaceOf(fs, 'data');
      for (const compress of ['lzo', 'zlib:1', 'zstd']) {
        await fs.defrag('/live', { compress });
        expect(await spaceOf(fs, 'data')).toBeLessThan(plain - MiB);
        expect((await fs.readFile('/snap/file')).equals(data)).toBe(true);
      }
      expect((await extentsOf(fs, '/snap/file')).filter((extent) => !isCompressed(extent))).toHaveLength(1);
      expect((await extentsOf(fs, '/live/raw')).some(isCompressed)).toBe(false);

      for (let at = 0; at < 256 * KiB; at += 4 * SECTOR)
        await writeAt(fs, '/live/file', at, data.subarray(at, at + SECTOR));
      const used = await spaceOf(fs, 'data');
      await fs.defrag('/live/file');
      expect((await extentsOf(fs, '/live/file')).slice(0, 2).map(({ length }) => length)).toEqual([
        128 * KiB,
        128 * KiB,
      ]);
      expect(await spaceOf(fs, 'data')).toBeLessThanOrEqual(used);

      await fs.defrag('/live/file', { compress: 'no' });
      expect((await extentsOf(fs, '/live/file')).some(isCompressed)).toBe(false);
      for (const path of ['/live/file', '/snap/file']) expect((await fs.readFile(path)).equals(data)).toBe(true);
    }));

  it('works in smaller steps on a volume that is nearly full', () =>
    withVolume({ size: '48M' }, async (fs) => {
      await writeInPieces(fs, '/file', bulk(24 * MiB), 64 * KiB);
      await fs.defrag('/file');
      expect(await countOf(fs, '/file')).toBeLessThan(60);
      expect((await fs.readFile('/file')).equals(bulk(24 * MiB))).toBe(true);
    }));

  it('refuses bad input, and can be cancelled', () =>
    withVolume({}, async (fs) => {
      await writeInPieces(fs, '/file', noise(64 * KiB));
      await fs.subvolumes.snapshot('/', '/snap', { readOnly: true });
      await fs.mknod('/fifo', 0o10644);
      for (const [code, path, options] of [
        ['ENOENT', '/missing'],
        ['EROFS', '/snap/file'],
        ['EINVAL', '/fifo'],
        ['EINVAL', '/file', { compress: 'gzip' }],
        ['EINVAL', '/file', { extentSize: 0 }],
        ['EINVAL', '/file', { start: -1 }],
        ['EINVAL', '/file', { recursive: true }],
        ['ABORT_ERR', '/file', { signal: AbortSignal.abort() }],
      ]) {
        await expect(fs.defrag(path, options)).rejects.toMatchObject({ code });
      }
      expect(await countOf(fs, '/file')).toBe(16);
    }));
});

it.each([true, false])('autodefrag: %s decides whether small random writes are mended', (autodefrag) =>
  withVolume({ options: { autodefrag } }, async (fs) => {
    const [data, random] = [bulk(4 * MiB), new SeededRandom(1)];
    await fs.writeFile('/db', data);
    await fs.subvolumes.snapshot('/', '/snap', { readOnly: true });
    await withFile(fs, '/db', 'r+', async (handle) => {
      for (let i = 0; i < 300; i++) {
        const at = random.below(1024) * SECTOR;
        data.set(noise(SECTOR, i), at);
        await handle.write(data, at, SECTOR, at);
      }
    });
    await fs.sync();
    await expect
      .poll(async () => (await fs.stats()).queues.find(({ name }) => name === 'autodefrag').depth, { timeout: 60_000 })
      .toBe(0);
    expect((await countOf(fs, '/db')) < 20).toBe(autodefrag);
    expect((await fs.readFile('/db')).equals(data)).toBe(true);
    expect((await fs.readFile('/snap/db')).equals(bulk(4 * MiB))).toBe(true);
    expect(await spaceOf(fs, 'data')).toBeLessThanOrEqual(4 * MiB + 300 * SECTOR);
  }),
);

it('ends on a damaged volume in which a directory holds itself', async () => {
  const { fs, device } = await newVolume({ format: { metadata: 'single' } });
  await fs.mkdir('/outer/inner', { recursive: true });
  const { ino } = await fs.stat('/outer');
  await fs.unmount();
  const place = (await findBlocks([device])).blocks.find(({ block }) => block.owner === 5);
  const { block } = place;
  await rewrite([device], place, (bytes) => {
    for (let slot = 0; slot < block.count; slot++) {
      const isEntry = [ItemType.DIR_ITEM, ItemType.DIR_INDEX].includes(block.type(slot));
      if (isEntry && block.objectId(slot) === ino) new DataView(bytes.buffer).setUint32(block.dataAt(slot), ino, true);
    }
  });
  const again = await mountForTest(device);
  await again.defrag('/', { signal: AbortSignal.timeout(5000) });
  await again.unmount();
});
