// How many files fit into an image that `mkfs.btrfs` made, written one by one until ENOSPC, by us and by Linux.
import { join } from 'node:path';
import { compareCapacity } from '../test/support/filling.js';
import { makeSparseFile } from '../test/support/images.js';
import { linuxCanMount, report, withScratch } from './support/report.js';

if (linuxCanMount('capacity')) {
  await withScratch(async (scratch) => {
    for (const [files, size] of Object.entries({ 'files of 1 MiB': 2 ** 20, 'inline files of 2,000 bytes': 2000 })) {
      const counts = await compareCapacity(makeSparseFile(join(scratch, 'disk.img'), '256M'), size);
      report(`${files} that fit into 256 MiB`, { ...counts, unit: 'files', atLeast: 0.9 });
    }
  });
}
