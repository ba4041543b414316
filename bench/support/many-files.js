// The volume that the send and receive benchmarks read. Linux writes it once, and it is kept outside the checkout.
import { appendFileSync, existsSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { btrfs, btrfsCheck, mkfsBtrfs } from '../../test/support/btrfs-progs.js';
import { run } from '../../test/support/commands.js';
import { makeSparseFile } from '../../test/support/images.js';
import { withLinuxMount } from '../../test/support/linux.js';
import { withScratch } from './report.js';

/** `FILES=50000` makes a quicker run. */
export const FILE_COUNT = Number(process.env.FILES ?? 500_000);
const FILE_SIZE = 2000;
const FILES_PER_DIRECTORY = 1000;

export const filePath = (index) => `/d${Math.floor(index / FILES_PER_DIRECTORY)}/file-${index}`;

function addFiles(top, from, to) {
  for (let index = from; index < to; index++) {
    if (index % FILES_PER_DIRECTORY === 0) mkdirSync(`${top}/d${index / FILES_PER_DIRECTORY}`);
    writeFileSync(top + filePath(index), Buffer.alloc(FILE_SIZE, `${index} `));
  }
}

/**
 * An image with three snapshots: `first` has `count` files; `touched` differs from it in the middle file; and `second`
 * has a quarter more files, and one in 50 of the old ones changed.
 */
export async function manyFilesImage(count) {
  const folder = process.env.BENCH_CACHE ?? join(tmpdir(), 'btrfs-ts-bench');
  const path = join(folder, `many-files-${count}.img`);
  if (existsSync(path)) return path;
  mkdirSync(folder, { recursive: true });
  const unfinished = await mkfsBtrfs(makeSparseFile(`${path}.part`, '8G'), ['--metadata', 'single']);
  await withLinuxMount(unfinished, 'noatime', async (directory) => {
    const live = join(directory, 'live');
    const snapshot = (name) => btrfs('subvolume', 'snapshot', '-r', live, join(directory, name));
    await btrfs('subvolume', 'create', live);
    addFiles(live, 0, count);
    await snapshot('first');
    appendFileSync(live + filePath(count / 2), 'more');
    await snapshot('touched');
    addFiles(live, count, count * 1.25);
    for (let index = 0; index < count; index += 50) writeFileSync(live + filePath(index), 'changed', { flag: 'r+' });
    await snapshot('second');
    await btrfs('subvolume', 'delete', live);
    await btrfs('subvolume', 'sync', directory);
  });
  await btrfsCheck(unfinished);
  renameSync(unfinished, path);
  return path;
}

/** The streams that are measured: a name, the snapshot, and its parent if it has one. */
export const STREAMS = [
  ['full', '/first'],
  ['incremental', '/second', '/first'],
];

export function linuxSend(mounted, file, snapshot, parent) {
  return btrfs('send', '-q', ...(parent ? ['-p', mounted + parent] : []), '-f', file, mounted + snapshot);
}

/** Mounts the image read-only for `work`, with none of its tree blocks in Linux's memory. It was checked when made. */
export function withFreshMount(image, work) {
  return withScratch(async (directory) => {
    await run('mount', ['-t', 'btrfs', '-o', 'ro,loop', image, directory]);
    try {
      return await work(directory);
    } finally {
      await run('umount', [directory]);
    }
  });
}
