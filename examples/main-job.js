// Writes files to a btrfs image, takes a snapshot, and asks which extents are shared and by whom.
//   node examples/main-job.js [IMAGE]
// An image that exists is opened, and may be one that Linux made. A new file or a blank NBD export gets a volume.
import { randomBytes } from 'node:crypto';
import { existsSync, mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { FiemapFlag } from 'btrfs-ts';
import { createImage, openImage } from 'btrfs-ts/node';

const KiB = 1024;
const image = process.argv[2] ?? join(mkdtempSync(join(tmpdir(), 'btrfs-ts-')), 'disk.img');
const fs = await openOrCreate();

function openOrCreate() {
  if (!image.includes('://')) return existsSync(image) ? openImage(image) : createImage(image, { size: '256M' });
  return createImage(image).catch((error) => (error.code === 'EEXIST' ? openImage(image) : Promise.reject(error)));
}

/** Every path that refers to the data at an address. */
async function ownersOf(address) {
  const owners = new Set();
  for (const { root, inode } of await fs.backrefs.inodes(address, { ignoreOffset: true })) {
    const { path: top } = await fs.subvolumes.get(root);
    for (const path of await fs.backrefs.paths(root, inode)) owners.add(top + path);
  }
  return [...owners].sort();
}

try {
  const demo = await fs.mkdtemp('/demo-');
  await fs.subvolumes.create(`${demo}/work`);
  await fs.writeFile(`${demo}/work/notes.txt`, 'first draft');
  await fs.writeFile(`${demo}/work/data.bin`, randomBytes(1024 * KiB));
  await fs.copyFile(`${demo}/work/data.bin`, `${demo}/work/copy.bin`);
  console.log(`Wrote ${(await fs.readdir(`${demo}/work`)).join(', ')} in ${demo}/work`);

  const snapshot = await fs.subvolumes.snapshot(`${demo}/work`, `${demo}/monday`, { readOnly: true });
  console.log(`Took the snapshot ${snapshot.path} (subvolume ${snapshot.id})`);

  const file = await fs.open(`${demo}/work/data.bin`, 'r+');
  await file.write(randomBytes(128 * KiB), 0, 128 * KiB, 256 * KiB);
  await file.sync();
  await file.close();
  console.log('Overwrote 128 KiB of data.bin, whose extents now are:');
  for await (const { offset, length, address, flags } of fs.fiemap(`${demo}/work/data.bin`)) {
    console.log(
      `  ${offset / KiB} to ${(offset + length) / KiB} KiB, ${flags & FiemapFlag.SHARED ? 'shared' : 'exclusive'}`,
    );
    for (const owner of await ownersOf(address)) console.log(`    ${owner}`);
  }
} finally {
  await fs.unmount();
}
console.log(`The image is ${image}`);
