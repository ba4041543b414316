import { assertInvariants } from 'btrfs-ts/testing';
import { describe, expect, it } from 'vitest';
import { SeededRandom } from '../../src/base/random.js';
import { withFile } from '../support/file-tree.js';
import { compareCapacity, fillWith, untilFull } from '../support/filling.js';
import { itWithLinux, tempImage } from '../support/judges.js';
import { runFactor, seed } from '../support/property.js';
import { noise, withVolume } from '../support/volume.js';

const MiB = 2 ** 20;
const DATA = noise(4 * MiB);

/** Leaves room for neither a sector nor a name. */
async function fillToTheBrim(fs, top) {
  for (const size of [MiB, 64 * 1024, 4096, 2000, 0]) await fillWith(fs, `${top}/${size}-`, size);
}

async function freeBytes(fs) {
  const { bavail, bsize } = await fs.statfs('/');
  return bavail * bsize;
}

describe.each([
  ['the defaults', { size: '32M' }],
  ['4K nodes', { size: '16M', format: { nodeSize: '4K' } }],
  ['mixed groups', { size: '16M', format: { features: { mixedGroups: true } } }],
])('with %s', (_, settings) => {
  it(`fills and empties again and again, with snapshots, and leaks nothing (seed ${seed})`, async () => {
    const random = new SeededRandom(seed);
    await withVolume(settings, async (fs) => {
      const roomForLargeFiles = async () => {
        const count = await fillWith(fs, '/large', MiB / 4);
        for (let n = 0; n < count; n++) await fs.unlink(`/large${n}`);
        return count;
      };
      const before = await roomForLargeFiles();
      for (let round = 0; round < 5 * runFactor; round++) {
        await fs.subvolumes.create('/work');
        const largest = [3000, 20_000, MiB][round % 3];
        const snapshots = [];
        const count = await untilFull(async (n) => {
          await fs.writeFile(`/work/${n}`, DATA.subarray(0, random.below(largest)));
          if (n > 0 && random.chance(0.2)) await fs.writeFile(`/work/${random.below(n)}`, DATA.subarray(0, 5000));
          if (snapshots.length < 5 && random.chance(largest / (2 * MiB))) {
            snapshots.push(await fs.subvolumes.snapshot('/work', `/snapshot ${n}`));
          }
        });
        await fs.sync();
        await assertInvariants(fs);
        for (const { path } of snapshots) await fs.subvolumes.delete(path);
        for (let n = 0; n < count; n += 2) await fs.unlink(`/work/${n}`);
        await fs.subvolumes.delete('/work');
      }
      await fs.subvolumes.sync();
      await assertInvariants(fs);
      expect(await roomForLargeFiles()).toBeGreaterThanOrEqual(0.9 * before);
    });
  });

  it('can unlink, truncate and delete when it is full, and use that space at once', async () => {
    await withVolume(settings, async (fs) => {
      await fs.subvolumes.create('/doomed');
      for (const path of ['/doomed/file', '/cut', '/unlinked']) await fs.writeFile(path, DATA.subarray(0, MiB));
      await fillToTheBrim(fs, '');
      await expect(fs.writeFile('/cut', DATA)).rejects.toMatchObject({ code: 'ENOSPC', path: '/cut' });
      expect((await fs.readFile('/cut')).equals(DATA.subarray(0, MiB))).toBe(true);
      expect(await freeBytes(fs)).toBeLessThan(64 * 1024);
      const frees = [() => fs.unlink('/unlinked'), () => fs.truncate('/cut', 0), () => fs.subvolumes.delete('/doomed')];
      for (let n = 0; n < 300; n++) await fs.rm(`/2000-${n}`, { force: true });
      for (const [n, free] of frees.entries()) {
        await free();
        await fs.writeFile(`/new ${n}`, DATA.subarray(0, 0.9 * MiB));
      }
    });
  });

  it('takes nearly as much as statfs promises, and not much more', async () => {
    await withVolume(settings, async (fs) => {
      const promised = await freeBytes(fs);
      const taken = 64 * 1024 * (await untilFull(() => fs.appendFile('/file', DATA.subarray(0, 64 * 1024))));
      expect(taken / promised).toBeGreaterThan(0.95);
      expect(taken / promised).toBeLessThan(1.1);
    });
  });
});

it('commits one large write into free space that is broken into hundreds of pieces', async () => {
  await withVolume({ size: '32M' }, async (fs) => {
    const count = await fillWith(fs, '/', 8192);
    await fs.sync();
    for (let n = 0; n < count; n += 2) await fs.unlink(`/${n}`);
    const data = noise((Math.floor(count / 2) - 1) * 8192);
    await fs.writeFile('/large', data);
    await fs.sync();
    expect((await fs.fiemap('/large').toArray()).length).toBeGreaterThan(500);
    expect((await fs.readFile('/large')).equals(data)).toBe(true);
  });
});

it('refuses a call inside a transaction that outgrows the volume, which can still commit or roll back', async () => {
  await withVolume({ size: '32M' }, async (fs) => {
    for (const end of ['rollback', 'commit']) {
      const tx = await fs.begin();
      await fillToTheBrim(tx, '');
      const names = await tx.readdir('/');
      await tx[end]();
      expect(await fs.readdir('/')).toEqual(end === 'commit' ? names : []);
    }
  });
});

it('makes a file durable when there is no room for a log', async () => {
  await withVolume({ size: '32M' }, async (fs) => {
    await withFile(fs, '/journal', 'a', async (handle) => {
      await fillWith(fs, '/large', MiB);
      await fillWith(fs, '/inline', 2000);
      await untilFull(() => handle.write(DATA.subarray(0, 4096)).then(() => handle.sync()));
      await handle.sync();
    });
    expect(fs.readOnly).toBe(false);
  });
});

itWithLinux('holds at least 90% of the large files that Linux fits', async () => {
  const { ours, theirs } = await compareCapacity(tempImage('128M'), MiB);
  expect(theirs).toBeGreaterThan(40);
  expect(ours).toBeGreaterThanOrEqual(0.9 * theirs);
});
