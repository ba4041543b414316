import { describe, expect, it } from 'vitest';
import { FiemapFlag } from 'btrfs-ts';
import { contextOf } from '../../../src/api/context.js';
import { finish, mountForTest, newVolume, noise, withVolume } from '../../support/volume.js';
import { quiesce, SECTOR } from '../../support/query-workload.js';

const MANY = 5000;

async function writeAt(fs, path, sectors) {
  const file = await fs.open(path, 'a+').then((made) => made.close().then(() => fs.open(path, 'r+')));
  const bytes = noise(SECTOR);
  for (const sector of sectors) await file.write(bytes, 0, SECTOR, sector * SECTOR);
  await file.close();
}

const everyOther = (count) => Array.from({ length: count }, (_, i) => 2 * i);
const sharing = async (fs, path) =>
  (await fs.fiemap(path).toArray()).map(({ flags }) => (flags & FiemapFlag.SHARED) > 0);

describe('fiemap', () => {
  it('follows reflinks, snapshots and deletions at once, and commits nothing', () =>
    withVolume({}, async (fs) => {
      await fs.subvolumes.create('/s');
      await fs.writeFile('/s/file', noise(8 * SECTOR));
      await fs.sync();
      const { commits } = contextOf(fs).mount.transactions;
      const before = commits.count;
      await writeAt(fs, '/s/file', [3]);
      await quiesce(fs);
      expect(await sharing(fs, '/s/file')).toEqual([false, false, false]);
      await fs.reflink('/s/file', '/s/file', { sourceOffset: 0, targetOffset: 20 * SECTOR, length: SECTOR });
      expect(await sharing(fs, '/s/file')).toEqual([true, false, true, true]);
      await fs.truncate('/s/file', 8 * SECTOR);
      expect(await sharing(fs, '/s/file')).toEqual([false, false, false]);
      expect(commits.count).toBe(before);

      const tx = await fs.begin();
      await tx.subvolumes.snapshot('/s', '/undone');
      expect([await sharing(tx, '/s/file'), await sharing(fs, '/s/file')]).toEqual([
        [true, true, true],
        [false, false, false],
      ]);
      await tx.rollback();
      expect(await sharing(fs, '/s/file')).toEqual([false, false, false]);
      await fs.subvolumes.snapshot('/s', '/copy');
      expect(await sharing(fs, '/s/file')).toEqual([true, true, true]);
      await fs.subvolumes.delete('/copy');
      await fs.subvolumes.sync();
      expect(await sharing(fs, '/s/file')).toEqual([false, false, false]);
    }));

  it('finds an extent shared when the snapshot has only a piece that lies in another leaf', () =>
    withVolume({ format: { nodeSize: 4096 } }, async (fs) => {
      const last = 600;
      await fs.subvolumes.create('/s');
      await fs.writeFile('/s/file', noise((last + 1) * SECTOR));
      await fs.sync();
      const file = await fs.open('/s/file', 'r+');
      await file.punchHole(200 * SECTOR, (last - 200) * SECTOR);
      await file.punchHole(0, 199 * SECTOR);
      await file.close();
      await writeAt(fs, '/s/file', everyOther(last / 2));
      await fs.subvolumes.snapshot('/s', '/copy');
      await fs.truncate('/copy/file', last * SECTOR);
      const [{ address, flags }] = await fs.fiemap('/s/file', { start: last * SECTOR }).toArray();
      expect(await fs.backrefs.inodes(address)).toHaveLength(1);
      expect(await fs.backrefs.roots(address)).toHaveLength(2);
      expect(flags).toBe(FiemapFlag.SHARED | FiemapFlag.LAST);
    }));

  it('streams a file of many extents within a small cache, while the loop changes and deletes it', async () => {
    const made = await newVolume({ format: { nodeSize: 4096 } });
    await writeAt(made.fs, '/file', everyOther(MANY));
    await made.fs.unmount();
    const fs = await mountForTest(made.device, { cacheSize: 32 * 4096 });
    const { cache } = contextOf(fs).mount.store;
    const whole = [];
    for await (const batch of fs.fiemap('/file').batches()) {
      expect(batch.length).toBeLessThan(MANY / 2);
      expect(cache.size).toBeLessThanOrEqual(32);
      whole.push(...batch);
    }
    expect(whole.map(({ offset, flags }) => [offset, flags])).toEqual(
      everyOther(MANY).map((sector, i) => [sector * SECTOR, i === MANY - 1 ? FiemapFlag.LAST : 0]),
    );
    expect(await fs.fiemap('/file').count()).toBe(MANY);

    let end = 0;
    for await (const { offset, length } of fs.fiemap('/file')) {
      if (offset === 0) {
        await fs.writeFile('/file', noise(2 * MANY * SECTOR));
        await fs.sync();
        await fs.unlink('/file');
      }
      if (offset < end) expect.fail(`the extent at ${offset} overlaps the one before`);
      end = offset + length;
    }
    expect(end).toBe(2 * MANY * SECTOR);
    await expect(fs.backrefs.inodes(whole[0].address)).rejects.toMatchObject({ code: 'ENOENT' });
    expect((await fs.backrefs.extents().toArray()).filter(({ level }) => level === undefined)).toEqual([]);
    await finish(fs, made.device);
  });

  it('crosses a hole of any size in the same few steps, and so does seek', () =>
    withVolume({}, async (fs) => {
      const far = 2 ** 52;
      await writeAt(fs, '/file', [0, far / SECTOR]);
      await fs.sync();
      expect(await fs.fiemap('/file', { start: SECTOR }).toArray()).toMatchObject([{ offset: far, length: SECTOR }]);
      const file = await fs.open('/file');
      expect([await file.seek(SECTOR, 'data'), await file.seek(0, 'hole')]).toEqual([far, SECTOR]);
      await file.close();
    }));

  it('refuses bad input when it is iterated', async () => {
    const { fs, device } = await newVolume();
    await fs.writeFile('/file', '');
    const fails = (scan, error) => expect(scan.toArray()).rejects.toMatchObject(error);
    await fails(fs.fiemap('/none'), { code: 'ENOENT', syscall: 'fiemap', path: '/none' });
    await fails(fs.fiemap('/'), { code: 'ENOTSUP' });
    await fails(fs.fiemap('/file', { length: 0 }), { code: 'EINVAL' });
    await fails(fs.fiemap('/file', { offset: 0 }), { code: 'EINVAL' });
    await fails(fs.fiemap('/file', { start: -1 }), { code: 'ERR_OUT_OF_RANGE' });
    expect(await fs.fiemap('/file', { start: Number.MAX_SAFE_INTEGER, length: 2 ** 64 }).toArray()).toEqual([]);
    await finish(fs, device);
    await fails(fs.fiemap('/file'), { code: 'EBADF' });
  });
});
