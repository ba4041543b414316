import { createHash } from 'node:crypto';
import { PowerSupply } from 'btrfs-ts/testing';
import { SUPERBLOCK_OFFSETS } from '../../../dist/format/superblock.js';
import { copiesOf } from '../layouts.js';

/** Where a superblock has its generation, and the addresses of its root, chunk and log trees. */
const ROOTS = [72, 104];
/** The share of other writes at which a cut is kept. */
const OTHER_WRITES = 0.004;

/** What a power cut now would leave. */
export function afterPowerCut(disks, reorder = false) {
  const power = new PowerSupply();
  return disks.map((disk) => disk.afterPowerCut({ power, reorder }));
}

/**
 * Calls `onCut(disks)` with what a power cut would leave of every commit and every fsync. It looks just before the next
 * superblock is written: by then all that could harm the state has reached the disks, and all that the state
 * acknowledges has resolved. `method` is the form of `write` that the mount uses. Gives a function that stops it.
 */
export function watchCommits(disks, method, pick, onCut) {
  let published;
  for (const disk of disks) {
    const write = disk[method].bind(disk);
    disk[method] = (data, offset) => {
      const roots = offset === SUPERBLOCK_OFFSETS[0] && Buffer.from(data.subarray(...ROOTS)).toString('hex');
      const isCommit = roots && roots !== published;
      if (roots) published = roots;
      if (disk.power.isOn && (isCommit || pick.chance(OTHER_WRITES))) onCut(afterPowerCut(disks), isCommit);
      return write(data, offset);
    };
  }
  return () => disks.forEach((disk) => delete disk[method]);
}

/** A hash of every byte on the disks. */
export function digestOf(disks) {
  const hash = createHash('sha256');
  for (const disk of copiesOf(disks)) {
    hash.update(`${disk.size}`);
    for (const { offset, length } of disk.writtenRanges()) {
      const bytes = new Uint8Array(length);
      disk.readSync(bytes, offset);
      hash.update(` ${offset} ${length} `).update(bytes);
    }
  }
  return hash.digest('hex');
}
