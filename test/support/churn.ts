// Volumes with every kind of sharing, for the jobs that move it.
import { createCipheriv } from 'node:crypto';
import { MemoryDevice, mkfs } from 'btrfs-ts';
import { SeededRandom } from '../../src/base/random.js';
import { withFile, writeAt } from './file-tree.js';
import { mountForTest, noise, prose } from './volume.js';

export const KiB = 1024;
export const MiB = 1024 * KiB;

/** Like `noise`, and quick enough for tens of MiB. */
export function bulk(length) {
  return createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16)).update(Buffer.alloc(length));
}

/** A mounted, empty volume on several devices in memory. */
export async function newArray(count, size, format = {}, options = {}) {
  const devices = Array.from({ length: count }, () => new MemoryDevice(size));
  await mkfs(devices, format);
  return { devices, fs: await mountForTest(devices, options) };
}

/** Fills `/live` with files of every kind, and takes snapshots of it while they change. */
export async function churn(fs, { files = 60, snapshots = 3, seed = 1 } = {}) {
  const random = new SeededRandom(seed);
  await fs.subvolumes.create('/live');
  for (let i = 0; i < files; i++) await fs.writeFile(`/live/f${i}`, noise(random.below(10 * KiB), i));
  await fs.writeFile('/live/big', bulk(512 * KiB));
  await fs.copyFile('/live/big', '/reflink');
  await fs.writeFile('/live/text', '');
  await fs.setxattr('/live/text', 'btrfs.compression', 'zstd');
  await fs.appendFile('/live/text', prose(300 * KiB));
  await fs.writeFile('/live/nocow', '');
  await fs.setFlags('/live/nocow', { nodatacow: true });
  await fs.appendFile('/live/nocow', noise(40 * KiB));
  await withFile(fs, '/live/prealloc', 'w', async (handle) => {
    await handle.allocate(0, 128 * KiB);
    await handle.write(noise(8 * KiB), 0, 8 * KiB, 64 * KiB);
  });
  for (let i = 0; i < snapshots; i++) {
    await fs.subvolumes.snapshot('/live', `/snap${i}`, { readOnly: i % 3 !== 1 });
    for (const path of ['/live/big', '/live/text', `/live/f${random.below(files)}`]) {
      await writeAt(fs, path, random.below(70) * 4 * KiB, noise(4 * KiB, i));
    }
    if (i % 3 === 1) await writeAt(fs, `/snap${i}/f${random.below(files)}`, 0, noise(5000, i));
  }
  await fs.sync();
}

/** Commits, and gives a sum over the block groups of one type. */
export async function spaceOf(fs, type, field = 'used') {
  await fs.sync();
  const { space } = await fs.stats();
  return space.filter((entry) => entry.type === type).reduce((total, entry) => total + entry[field], 0);
}

/** The profiles in use, such as `{ data: 'single raid1' }`. */
export async function profilesOf(fs) {
  const profiles = {};
  for (const { type, profile } of (await fs.stats()).space)
    profiles[type] = [profiles[type] ?? [], profile].flat().join(' ');
  return profiles;
}

/** Writes files of 1 MiB to `/fill0` and on, and deletes all but every `keep`th. */
export async function leaveSparse(fs, count, keep) {
  const data = bulk(MiB);
  for (let i = 0; i < count; i++) await fs.writeFile(`/fill${i}`, data);
  await fs.sync();
  for (let i = 0; i < count; i++) if (i % keep !== 0) await fs.unlink(`/fill${i}`);
  await fs.sync();
}
