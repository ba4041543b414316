import { PowerSupply } from 'btrfs-ts/testing';
import { SUPERBLOCK_OFFSETS } from '../../../dist/format/superblock.js';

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
 * acknowledges has resolved. Gives a function that stops it.
 */
export function watchCommits(disks, pick, onCut) {
  let published;
  for (const disk of disks) {
    const write = disk.write.bind(disk);
    disk.write = (data, offset) => {
      const roots = offset === SUPERBLOCK_OFFSETS[0] && Buffer.from(data.subarray(...ROOTS)).toString('hex');
      const isCommit = roots && roots !== published;
      if (roots) published = roots;
      if (disk.power.isOn && (isCommit || pick.chance(OTHER_WRITES))) onCut(afterPowerCut(disks), isCommit);
      return write(data, offset);
    };
  }
  return () => disks.forEach((disk) => delete disk.write);
}
