// Filling a volume, ours or Linux's.
import { randomBytes } from 'node:crypto';
import * as host from 'node:fs/promises';
import { openImage } from 'btrfs-ts/node';
import { btrfs, btrfsCheck, mkfsBtrfs } from './btrfs-progs.js';
import { withLinuxMount } from './linux.js';

/** Calls `write(n)` until there is no space, and tells how many calls succeeded. */
export async function untilFull(write) {
  for (let n = 0; ; n++) {
    try {
      await write(n);
    } catch (error) {
      if (error.code !== 'ENOSPC') throw error;
      return n;
    }
  }
}

/** Adds numbered files of one size until there is no space, and tells how many. */
export function fillWith(fs, prefix, size) {
  const data = randomBytes(size);
  return untilFull((n) => fs.writeFile(`${prefix}${n}`, data));
}

/** How many files of one size we fit into an image of `mkfs.btrfs`, and how many Linux does. */
export async function compareCapacity(image, size) {
  const theirs = await withLinuxMount(await mkfsBtrfs(image), '', async (top) => {
    // Linux gives up early while it has much to write, so it gets a second go.
    const first = await fillWith(host, `${top}/a`, size);
    await btrfs('filesystem', 'sync', top);
    return first + (await fillWith(host, `${top}/b`, size));
  });
  const fs = await openImage(await mkfsBtrfs(image));
  const ours = await fillWith(fs, '/a', size).finally(() => fs.unmount());
  await btrfsCheck(image);
  return { ours, theirs };
}
